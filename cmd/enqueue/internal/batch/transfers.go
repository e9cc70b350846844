package batch

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/internal/crew"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/window"
)

// How many uploads, or downloads, run at once. The number rises with the store's latency.
const (
	leastTransfers = 8
	mostTransfers  = 96

	// Results come in bursts, as with each checkpoint, so the number stays up for a while.
	peakLife = 3 * time.Second

	// Only leastTransfers files that are larger than this are uploaded at once, to bound the memory.
	largeUpload = 1 << 20
)

// transfers is like an errgroup, for work with the store. One goroutine at a time may call Go,
// and Wait must follow, once.
type transfers struct {
	crew   *crew.Crew
	window *window.Window

	failure *atomic.Pointer[error] // the first
	cancel  context.CancelCauseFunc
}

func (r *Run) newTransfers(ctx context.Context) (transfers, context.Context) {
	ctx, cancel := context.WithCancelCause(ctx)
	var (
		peak   int
		peaked time.Time
	)
	size := func() int {
		if n := store.InTransit(r.Store); n >= peak || time.Since(peaked) > peakLife {
			peak, peaked = n, time.Now()
		}
		return min(leastTransfers+peak, mostTransfers)
	}
	return transfers{crew.New(), window.New(size), new(atomic.Pointer[error]), cancel}, ctx
}

// Go starts a transfer once there is room for it.
func (t transfers) Go(transfer func() error) {
	done, _ := t.window.Acquire(context.Background()) // those under way end with the context of newTransfers
	t.crew.Go(func() {
		defer done()
		if err := transfer(); err != nil && t.failure.CompareAndSwap(nil, &err) {
			t.cancel(err)
		}
	})
}

// Wait returns the first error of a transfer, or else cause, which ended the loop that started them.
// In that order, because a failed transfer cancels the context, and so fails the loop too.
func (t transfers) Wait(cause error) error {
	t.crew.Wait()
	t.cancel(nil)
	if err := t.failure.Load(); err != nil {
		return *err
	}
	return cause
}

// awaitLargeUpload waits for the turn of a large file, which lasts until done is called.
func (r *Run) awaitLargeUpload() (done func()) {
	r.largeOnce.Do(func() { r.largeUploads = make(chan struct{}, leastTransfers) })
	r.largeUploads <- struct{}{}
	return func() { <-r.largeUploads }
}
