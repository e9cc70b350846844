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

// diskOf returns the number of the block device that holds a file. It is 0 for a share, and for a
// local file system that names no device, such as Btrfs and ZFS.
func diskOf(info fs.FileInfo) uint64 {
	device := uint64(info.Sys().(*syscall.Stat_t).Dev) //nolint:unconvert // it is narrower on MIPS
	if unix.Major(device) == 0 {
		return 0
	}
	return device
}

// startWriteback starts to write a file's changed pages, and does not wait. A sync reports any failure.
func startWriteback(file *os.File) {
	_ = unix.SyncFileRange(int(file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
}

// hasProc reports whether open files can be reached by a path, which naming an unnamed one needs.
var hasProc = sync.OnceValue(func() bool {
	_, err := os.Stat("/proc/self/fd")
	return err == nil
})

// onlyToDescribe opens anything, with no effect on it and no need for permission to read it.
const onlyToDescribe = unix.O_PATH

// openDirectly opens a path that has no link in it, with openat2(2), or returns nil. Kernels before
// 5.6 lack the call, and some sandboxes forbid it.
//
// It refuses all but a disk's file system. The client of a share learns of other machines' changes
// to a folder when that folder is opened, so there it might find a file that is long gone.
func openDirectly(path string, flags int) (*os.File, fs.FileInfo) {
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Resolve: unix.RESOLVE_NO_SYMLINKS}
	fd, err := unix.Openat2(unix.AT_FDCWD, path, &how)
	if err != nil {
		return nil, nil
	}
	file := os.NewFile(uintptr(fd), path)
	info, err := file.Stat()
	if err != nil || diskOf(info) == 0 {
		file.Close()
		return nil, nil
	}
	return file, info
}

// createUnnamed creates a file with O_TMPFILE; see open(2).
func createUnnamed(folder *os.File) (*os.File, error) {
	if !hasProc() {
		return nil, errors.ErrUnsupported
	}
	fd, err := unix.Openat(int(folder.Fd()), ".", unix.O_WRONLY|unix.O_TMPFILE|unix.O_CLOEXEC, fileMode)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), folder.Name()), nil
}

// setModified sets the modification time of a file that has no name.
func setModified(file *os.File, to time.Time) error {
	times := []unix.Timespec{{Nsec: unix.UTIME_OMIT}, unix.NsecToTimespec(to.UnixNano())}
	if unix.UtimesNanoAt(int(file.Fd()), "", times, unix.AT_EMPTY_PATH) == nil { // since Linux 5.8
		return nil
	}
	return unix.UtimesNano(pathInProc(file), times)
}

func linkUnnamed(file, folder *os.File, name string) error {
	if unix.Linkat(int(file.Fd()), "", int(folder.Fd()), name, unix.AT_EMPTY_PATH) == nil { // since Linux 6.10
		return nil
	}
	return unix.Linkat(unix.AT_FDCWD, pathInProc(file), int(folder.Fd()), name, unix.AT_SYMLINK_FOLLOW)
}

// pathInProc is the slower way to a file that has no name, which every kernel has.
func pathInProc(file *os.File) string { return "/proc/self/fd/" + strconv.Itoa(int(file.Fd())) }

func renameNoReplace(folder *os.File, from, to string) error {
	return unix.Renameat2(int(folder.Fd()), from, int(folder.Fd()), to, unix.RENAME_NOREPLACE)
}
