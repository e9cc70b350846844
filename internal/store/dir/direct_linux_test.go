package dir

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/signmill/signmill/internal/testkit/must"
)

// FolderOnDisk returns a temporary folder in which the short cut must work, or skips the test.
func FolderOnDisk(t *testing.T) string {
	if _, err := unix.Openat2(unix.AT_FDCWD, "", &unix.OpenHow{}); !errors.Is(err, unix.ENOENT) {
		t.Skip("openat2 is not available:", err)
	}
	folder := must.Get(filepath.EvalSymlinks(t.TempDir()))
	if diskOf(must.Get(os.Stat(folder))) == 0 {
		t.Skip("TMPDIR is not on a block device")
	}
	return folder
}

func TestShortCutOpensRegularFilesWithNoLinkInTheirPath(t *testing.T) {
	t.Chdir(FolderOnDisk(t))
	must.Succeed(t, os.Mkdir("folder", 0o755))
	must.Succeed(t, os.WriteFile("folder/file", nil, 0o644))
	must.Succeed(t, unix.Mkfifo("folder/pipe", 0o644))
	must.Succeed(t, os.Symlink("file", "folder/link"))
	must.Succeed(t, os.Symlink("folder", "link"))
	for path, want := range map[string][2]bool{
		"folder/file": {true, true},
		"folder/pipe": {true, false},
		"folder":      {true, false},
		"folder/link": {false, false},
		"link/file":   {false, false},
		"absent":      {false, false},
	} {
		file, _ := openRegularDirectly(path)
		if got := [2]bool{statDirectly(path) != nil, file != nil}; got != want {
			t.Errorf("%s: described and opened are %v", path, got)
		}
		file.Close()
	}
}
