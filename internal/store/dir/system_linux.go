package dir

import (
	"errors"
	"io/fs"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func changeTimeAndInode(info fs.FileInfo) (time.Time, uint64) {
	stat := info.Sys().(*syscall.Stat_t)
	return time.Unix(stat.Ctim.Unix()), stat.Ino
}

// hasProc reports whether open files can be reached by a path, which naming an unnamed one needs.
var hasProc = sync.OnceValue(func() bool {
	_, err := os.Stat("/proc/self/fd")
	return err == nil
})

// createUnnamed creates a file with O_TMPFILE; see open(2).
func createUnnamed(folder *os.Root) (*os.File, error) {
	if !hasProc() {
		return nil, errors.ErrUnsupported
	}
	return folder.OpenFile(".", os.O_WRONLY|unix.O_TMPFILE|unix.O_NONBLOCK, fileMode)
}

func unnamedPath(file *os.File) string { return "/proc/self/fd/" + strconv.Itoa(int(file.Fd())) }

func linkUnnamed(file *os.File, folder *os.Root, name string) error {
	return withDescriptor(folder, func(fd int) error {
		return unix.Linkat(unix.AT_FDCWD, unnamedPath(file), fd, name, unix.AT_SYMLINK_FOLLOW)
	})
}

func renameNoReplace(folder *os.Root, from, to string) error {
	return withDescriptor(folder, func(fd int) error { return unix.Renameat2(fd, from, fd, to, unix.RENAME_NOREPLACE) })
}

func withDescriptor(folder *os.Root, call func(fd int) error) error {
	file, err := folder.OpenFile(".", os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	return call(int(file.Fd()))
}
