// Package window limits how much work is under way, by a size that may change at any time.
//
// It is a semaphore for work that waits on a distant server: like TCP's window, it must grow with
// the latency to keep the same rate. The semaphores of golang.org/x/sync have a fixed size.
package window

import (
	"context"
	"sync/atomic"
	"time"
)

// recheck is how soon a waiter notices that the size has grown, if no work ends meanwhile.
const recheck = 20 * time.Millisecond

// Window counts the work that is under way. It is safe for concurrent use.
type Window struct {
	size  func() int
	used  atomic.Int64
	freed chan struct{}
}

// New returns a window that has room while less than size() is under way.
func New(size func() int) *Window { return &Window{size: size, freed: make(chan struct{}, 1)} }

// AwaitRoom returns once there is room, or ctx has ended. It reserves nothing.
func (w *Window) AwaitRoom(ctx context.Context) error {
	for w.used.Load() >= int64(w.size()) {
		select {
		case <-w.freed:
		case <-time.After(recheck):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Acquire waits for room, and takes it until done is called. It takes none once ctx has ended.
func (w *Window) Acquire(ctx context.Context) (done func(), err error) {
	for ctx.Err() == nil {
		used := w.used.Load()
		if used < int64(w.size()) && w.used.CompareAndSwap(used, used+1) {
			return w.release, nil
		}
		_ = w.AwaitRoom(ctx) // its only error is that of ctx
	}
	return nil, ctx.Err()
}

func (w *Window) release() {
	w.used.Add(-1)
	select {
	case w.freed <- struct{}{}:
	default:
	}
}
