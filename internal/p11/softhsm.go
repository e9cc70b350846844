package p11

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"
)

// lockPatience is far longer than a running process keeps the lock. One that was stopped, as by
// Ctrl-Z, keeps it for good, and must not stop the others.
const lockPatience = 5 * time.Second

// storeLock keeps other processes out of SoftHSM's token files. Each login rewrites one, and a
// process that reads it meanwhile finds no token, or has a good PIN refused. The lock is taken on
// the library's own file. It is nil, and does nothing, for other modules.
type storeLock struct {
	file *os.File

	mu      sync.Mutex
	holders int  // within this process, where SoftHSM does its own locking
	overdue bool // the lock is still awaited, and calls go on without it
}

func newStoreLock(library string) *storeLock {
	if !strings.Contains(filepath.Base(library), "softhsm") {
		return nil
	}
	file, err := os.Open(library)
	if err != nil {
		return nil
	}
	return &storeLock{file: file}
}

// hold takes the lock, and returns the function that frees it.
func (l *storeLock) hold() (free func()) {
	if l == nil {
		return func() {}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.holders++
	if l.holders == 1 && !l.overdue {
		l.take()
	}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.holders--
		if l.holders == 0 && !l.overdue {
			flock(l.file, false)
		}
	}
}

func (l *storeLock) take() {
	taken := make(chan struct{})
	go func() {
		flock(l.file, true)
		close(taken)
	}()
	select {
	case <-taken:
	case <-time.After(lockPatience):
		l.overdue = true
		go func() {
			<-taken
			l.mu.Lock()
			defer l.mu.Unlock()
			l.overdue = false
			if l.holders == 0 {
				flock(l.file, false)
			}
		}()
	}
}
