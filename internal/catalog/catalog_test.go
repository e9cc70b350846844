package catalog

import (
	"cmp"
	"io"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func TestNoFormatLowersALevel(t *testing.T) {
	signer := testpki.Signer(signing.ES256)
	documents := map[string]string{formats.PAdES: string(sample.Invoice{}.PDF()), formats.XAdES: "<a/>"}
	for _, name := range formats.Names() {
		format, err := Named(name)
		if err != nil {
			t.Fatal(err)
		}
		for _, level := range []formats.Level{formats.BB, "b-t", "LTA", formats.BT, formats.BLT, formats.BLTA} {
			want := fault.InvalidRequest
			if level == formats.BB {
				want = ""
			} else if level.Valid() && format.Highest.Includes(level) {
				continue // it needs an authority
			}
			src := strings.NewReader(cmp.Or(documents[name], "{}"))
			if _, err := format.Sign(t.Context(), io.Discard, src, signer, formats.Options{Name: "a", Level: level}); fault.CodeOf(err) != want {
				t.Errorf("%s at %s: got %v, want code %q", name, level, err, want)
			}
		}
	}
}

func TestRowsAgreeWithTheFormatsThatSignFolders(t *testing.T) {
	for _, format := range table {
		manifest, signsFolders := formats.SignsFolders(format.Name)
		if signsFolders != (format.Folder != nil) {
			t.Fatalf("%s: SignsFolders says %v, and its row has %v", format.Name, signsFolders, format.Folder)
		}
		if manifest != "" && (format.Folder.Parse == nil || !IsManifest("folder/"+manifest)) {
			t.Errorf("%s: its manifest %s cannot be read or is not recognized", format.Name, manifest)
		}
	}
}
