//go:build unix

package dir

import (
	"errors"
	"os"
	"syscall"
)

// tryLock takes a lock that ends when the file is closed, or its process dies.
func tryLock(file *os.File) (taken bool, err error) {
	err = syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, err
}
