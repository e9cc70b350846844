package durable

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
)

func TestOnlyReplaceReplaces(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "file")
	holds := func(want string) {
		t.Helper()
		if data, _ := os.ReadFile(path); string(data) != want {
			t.Errorf("the file holds %q, want %q", data, want)
		}
		if entries, _ := os.ReadDir(dir); len(entries) != 1 {
			t.Errorf("the folder holds %v", entries)
		}
	}
	must.Succeed(t, Publish(path, []byte("first"), 0o644))
	for _, write := range []func(string, []byte, fs.FileMode) error{Create, Publish} {
		if err := write(path, []byte("rival"), 0o644); !errors.Is(err, fs.ErrExist) {
			t.Errorf("got %v", err)
		}
		holds("first")
	}
	must.Succeed(t, Replace(path, []byte("second"), 0o600))
	holds("second")
	if mode := must.Get(os.Stat(path)).Mode(); mode != 0o600 {
		t.Errorf("the mode is %v", mode)
	}
}
