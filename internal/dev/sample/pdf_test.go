package sample

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func TestInvoicesAreSoundAndOfTheirSize(t *testing.T) {
	for _, inv := range []Invoice{{}, {Number: 7, Size: 100_000}, {Number: 8, Pages: 300, Size: 3 << 20}} {
		data := inv.PDF()
		if inv.Size > 0 && int64(len(data)) != inv.Size {
			t.Errorf("%+v has %d bytes", inv, len(data))
		}
		if !bytes.Equal(data, inv.PDF()) {
			t.Errorf("%+v differs from one run to the next", inv)
		}
		path := filepath.Join(t.TempDir(), "invoice.pdf")
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		if out, err := exec.Command("qpdf", "--check", path).CombinedOutput(); err != nil {
			t.Errorf("%+v: qpdf: %v\n%s", inv, err, out)
		}
		last := fmt.Sprint(max(inv.Pages, 1))
		text, err := exec.Command("pdftotext", "-f", last, path, "-").Output()
		if err != nil || !bytes.Contains(text, []byte("Total due")) || !bytes.Contains(text, []byte("Page "+last+" of "+last)) {
			t.Errorf("%+v: the last page reads %q, %v", inv, text, err)
		}
	}
}
