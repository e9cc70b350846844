package manifest

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
)

const frozen = "../../worker/archive/testdata/manifest-v1.jsonl"

func readAll(data []byte) (file File, rows []Row, err error) {
	file, err = Read(bytes.NewReader(data), func(_ Header, row Row) error {
		rows = append(rows, row)
		return nil
	})
	return file, rows, err
}

func TestDamageIsRefused(t *testing.T) {
	sound := string(must.Get(os.ReadFile(frozen)))
	for _, text := range []string{"", "{}\n", "null\n", "garbage", sound[:len(sound)-9], sound + "\n", sound + "{}\n", sound + strings.Repeat(" ", maxLine+1)} {
		_, _, err := readAll([]byte(text))
		must.Code(t, err, fault.MalformedDocument)
	}
	_, _, err := readAll([]byte(`{"signmill_archive":2,"source":[]}`))
	must.Code(t, err, fault.NewerFormat)
}

func TestOnlyNamesHaveNumbers(t *testing.T) {
	for name, want := range map[string]bool{"a/000000012.jsonl": true, "12.jsonl": false, "000000000.jsonl": false, "000000012": false, "._000000012.jsonl": false} {
		if n, ok := Number(name); ok != want || ok && n != 12 {
			t.Errorf("%s: got %d, %t", name, n, ok)
		}
	}
}

// FuzzRead requires that whatever is accepted has its true digest, and survives being written again.
func FuzzRead(f *testing.F) {
	f.Add(must.Get(os.ReadFile(frozen)))
	f.Add([]byte(`{"signmill_archive":1}` + "\n" + `{"name":"a","record_sha256":"00","state":"missing"}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		file, rows, err := readAll(data)
		if err != nil {
			if code := fault.CodeOf(err); code != fault.MalformedDocument && code != fault.NewerFormat {
				t.Fatalf("got %v", err)
			}
			return
		}
		if file.SHA256 != fmt.Sprintf("%x", sha256.Sum256(data)) {
			t.Errorf("the digest is %s", file.SHA256)
		}
		var again bytes.Buffer
		written, err := Write(&again, file.Header, func(yield func(Row, error) bool) {
			for _, row := range rows {
				if !yield(row, nil) {
					return
				}
			}
		})
		if err != nil || again.Len() > maxLine { // Go reads some time zones that it will not write
			return
		}
		reread, rowsAgain, err := readAll(again.Bytes())
		if err != nil || reread.SHA256 != written.SHA256 || len(rowsAgain) != len(rows) {
			t.Errorf("got %d of %d rows, and %v", len(rowsAgain), len(rows), err)
		}
	})
}
