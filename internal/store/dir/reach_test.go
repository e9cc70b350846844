package dir_test

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/must"
)

// linkedRig has files inside and outside the named folders, and links between them.
func linkedRig(t *testing.T) rig {
	r := newRig(t.TempDir())
	for _, name := range []string{"private/a", "docs2/a", "docs/acme/real/a", "docs/globex/a", "docs/log/a", "docs/.signmill/a"} {
		r.save(name, name)
	}
	for link, target := range map[string]string{
		"docs/acme/absolute": r.path("docs/acme/real/a"),
		"docs/acme/relative": "real/a",
		"docs/acme/folder":   "real",
		"docs/acme/out":      r.path("private/a"),
		"docs/acme/outside":  "../../private",
		"docs/acme/other":    "../globex",
		"docs/acme/nowhere":  "../../private/absent",
		"docs/acme/loop":     "loop",
		"docs/tolog":         "log",
		"docs/tostate":       ".signmill",
	} {
		must.Succeed(t, os.Symlink(target, r.path(link)))
	}
	must.Succeed(t, syscall.Mkfifo(r.path("docs/acme/pipe"), 0o644))
	return r
}

func TestNothingOutsideIsReached(t *testing.T) {
	r, ctx := linkedRig(t), t.Context()
	before := r.files("")
	for _, name := range []string{
		"private/a", "docs2/a", "docs/../private/a", "docs/acme/../globex/a", "docs//globex/a", "docs/./globex/a", "docs/a\x00",
		"docs/.signmill/a", "docs/tostate/a", "docs/tolog/a", "docs/acme/other/a",
		"docs/acme/out", "docs/acme/outside/a", "docs/acme/outside/absent", "docs/acme/nowhere", "docs/acme/loop",
	} {
		t.Log(name)
		_, err := r.Stat(ctx, r.ref(name))
		must.Code(t, err, fault.Forbidden)
		_, err = r.Open(ctx, r.ref(name), "")
		must.Code(t, err, fault.Forbidden)
		_, err = r.Get(ctx, r.ref(name))
		must.Code(t, err, fault.Forbidden)
		for _, opts := range []store.CreateOptions{{}, {Overwrite: true}, {Replace: "any"}} {
			must.Code(t, r.Put(ctx, r.ref(name), []byte("x"), opts), fault.Forbidden)
		}
	}
	for _, name := range []string{"", "private/", "docs/acme/outside/", "docs/acme/other/", "docs/../"} {
		var err error
		for _, err = range r.List(ctx, r.ref(name), "") {
			must.Code(t, err, fault.Forbidden)
		}
		must.Code(t, err, fault.Forbidden)
	}
	must.Code(t, r.Delete(ctx, r.ref("docs/acme/outside/a")), fault.Forbidden)
	if after := r.files(""); !slices.Equal(before, after) || string(must.Get(os.ReadFile(r.path("private/a")))) != "private/a" {
		t.Errorf("the files changed from %q to %q", before, after)
	}
}

func TestLinksWithinAFolderAreReadButNotWritten(t *testing.T) {
	r, ctx := linkedRig(t), t.Context()
	for _, name := range []string{"docs/acme/absolute", "docs/acme/relative", "docs/acme/folder/a"} {
		storetest.WantObject(t, r, r.ref(name), []byte("docs/acme/real/a"))
		must.Code(t, r.Put(ctx, r.ref(name), []byte("x"), store.CreateOptions{Overwrite: true}), fault.Forbidden)
	}
	_, err := r.Stat(ctx, r.ref("docs/acme/folder/absent"))
	must.Code(t, err, fault.SourceNotFound)
	_, err = r.Open(ctx, r.ref("docs/acme/pipe"), "")
	must.Code(t, err, fault.InvalidRequest)

	var listed []string
	for object, err := range r.List(ctx, r.ref("docs/acme/"), "") {
		must.Succeed(t, err)
		name := strings.TrimPrefix(object.Ref.Key, r.ref("docs/acme/").Key)
		reader, err := r.Open(ctx, object.Ref, object.ETag)
		if err == nil {
			reader.Close()
		}
		listed = append(listed, name+":"+string(fault.CodeOf(err)))
	}
	want := "absolute: loop:forbidden nowhere:forbidden other:forbidden out:forbidden outside:forbidden real/a: relative:"
	if got := strings.Join(listed, " "); got != want {
		t.Errorf("listed %s", got)
	}
}
