package dir_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/dir"
	"github.com/signmill/signmill/internal/testkit/must"
)

// startWrite leaves a writer in the middle of a file, so that it holds the file's folder.
func (r rig) startWrite(t *testing.T, name string) store.Writer {
	w := r.Create(t.Context(), r.ref(name), store.CreateOptions{})
	t.Cleanup(w.Abort)
	must.Get(w.Write(make([]byte, outputSize)))
	return w
}

// openPaths lists what this process has open in the rig's home.
func (r rig) openPaths() (paths []string) {
	for _, fd := range must.Get(os.ReadDir("/proc/self/fd")) {
		if path, _ := os.Readlink("/proc/self/fd/" + fd.Name()); strings.HasPrefix(path, r.home) {
			paths = append(paths, path)
		}
	}
	return paths
}

func TestWriterDoesNotFollowAnotherIntoAFolderThatHasMoved(t *testing.T) {
	r := newRig(dir.FolderOnDisk(t))
	slow := r.startWrite(t, "docs/out/slow")
	must.Succeed(t, os.Rename(r.path("docs/out"), r.path("docs/sent")))
	must.Succeed(t, os.Mkdir(r.path("docs/out"), 0o755))

	second := r.startWrite(t, "docs/out/second")
	slow.Abort()
	must.Succeed(t, r.Put(t.Context(), r.ref("docs/out/third"), nil, store.CreateOptions{}))
	must.Succeed(t, second.Commit())
	if files := r.files("docs"); !slices.Equal(files, []string{"out/second", "out/third"}) {
		t.Errorf("there are %q", files)
	}
	if open := r.openPaths(); len(open) > 0 {
		t.Errorf("%q are still open", open)
	}
}

func TestLinkToAHeldFolderIsRefused(t *testing.T) {
	for _, moved := range []string{"docs/year", "docs/year/out"} {
		r := newRig(dir.FolderOnDisk(t))
		r.startWrite(t, "docs/year/out/slow")
		must.Succeed(t, os.Rename(r.path(moved), r.path("private")))
		must.Succeed(t, os.Symlink(r.path("private"), r.path(moved)))
		must.Code(t, r.Put(t.Context(), r.ref("docs/year/out/a"), nil, store.CreateOptions{}), fault.Forbidden)
	}
}

func TestWritersShareTheirFolderAndTheLastClosesIt(t *testing.T) {
	r := newRig(dir.FolderOnDisk(t))
	handles := func() int {
		return len(slices.DeleteFunc(r.openPaths(), func(path string) bool { return path != r.path("docs/out") }))
	}
	first := r.startWrite(t, "docs/out/a")
	ofOne := handles()
	second := r.startWrite(t, "docs/out/b")
	if ofTwo := handles(); ofOne == 0 || ofTwo != ofOne {
		t.Errorf("one writer has %d handles of the folder, and two have %d", ofOne, ofTwo)
	}
	must.Succeed(t, first.Commit())
	must.Succeed(t, second.Commit())
	if open := r.openPaths(); len(open) > 0 {
		t.Errorf("%q are still open", open)
	}
}
