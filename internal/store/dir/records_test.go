package dir

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"testing/fstest"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
)

// sampleFile returns the file that testdata/state-v1 has a record of.
func sampleFile() (store.Ref, fs.FileInfo) {
	files := fstest.MapFS{"a.pdf": {Data: []byte("signed"), ModTime: time.Unix(1_790_000_000, 123_456_789)}}
	return store.FileRef("/srv/sealed/a.pdf"), must.Get(files.Stat("a.pdf"))
}

func TestFrozenRecord(t *testing.T) {
	metadata, err := records{"testdata/state-v1"}.read(sampleFile())
	if err != nil || metadata["signmill-job"] != "sample" {
		t.Errorf("got %v, %v", metadata, err)
	}
}

func TestLaterRecordIsRefused(t *testing.T) {
	state := records{t.TempDir()}
	path := state.pathOf(sampleFile())
	must.Succeed(t, os.Mkdir(filepath.Dir(path), 0o700))
	must.Succeed(t, os.WriteFile(path, []byte(`{"version":2,"metadata":[]}`), 0o600))
	_, err := state.read(sampleFile())
	must.Code(t, err, fault.NewerFormat)
}
