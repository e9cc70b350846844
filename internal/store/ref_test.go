package store_test

import (
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
)

func TestParseRef(t *testing.T) {
	for text, want := range map[string]store.Ref{
		"s3://documents":                {Bucket: "documents"},
		"s3://documents/in/":            {Bucket: "documents", Key: "in/"},
		"s3://documents/a b+c%20#?.pdf": {Bucket: "documents", Key: "a b+c%20#?.pdf"},
		"file:///srv/in/":               store.FileRef("/srv/in/"),
		"file:///srv/a b+c%20#?.pdf":    store.FileRef("/srv/a b+c%20#?.pdf"),
	} {
		if got, err := store.ParseRef(text); err != nil || got != want {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
	for _, text := range []string{
		"", "documents/a", "/srv/a", "s3://", "s3:///a", "s3://a b/c", "s3://documents/\xff", "s3://documents/" + strings.Repeat("x", 1025),
		"file://srv/a", "file:/srv/a", "s3://file:/srv/a",
	} {
		_, err := store.ParseRef(text)
		must.Code(t, err, fault.InvalidRequest)
	}
}

func FuzzParseRef(f *testing.F) {
	f.Add("s3://documents/a")
	f.Add("file:///srv/a/")
	f.Fuzz(func(t *testing.T, text string) {
		ref, err := store.ParseRef(text)
		if err != nil {
			return
		}
		again, err := store.ParseRef(ref.String())
		if err != nil || again != ref || ref.IsFile() != strings.HasPrefix(text, "file:") {
			t.Errorf("%q is read as %#v, and then as %#v (%v)", text, ref, again, err)
		}
	})
}
