package batch

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// isOpenForWriting reports whether any process of this machine has a file open for writing.
//
// The kernel refuses a read lease on such a file; see fcntl(2). It answers only the file's owner,
// or a process with CAP_LEASE. For others, and on a share that has no leases, the result is false.
func isOpenForWriting(local string) bool {
	// Without O_NONBLOCK, opening would wait for a pipe's writer or for the holder of a write lease.
	file, err := os.OpenFile(local, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return errors.Is(err, unix.EWOULDBLOCK)
	}
	defer file.Close() // which ends the lease
	if isOnShare(file) {
		return false
	}
	_, err = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	return errors.Is(err, unix.EAGAIN)
}

// isOnShare reports whether a file is on NFS or SMB. Their clients refuse a lease whenever the
// server has granted them none, with the same error, so there a refusal says nothing about writers.
func isOnShare(file *os.File) bool {
	var system unix.Statfs_t
	if err := unix.Fstatfs(int(file.Fd()), &system); err != nil {
		return false
	}
	switch uint32(system.Type) {
	case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC:
		return true
	}
	return false
}
