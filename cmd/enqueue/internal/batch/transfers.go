package batch

import (
	"context"
	"time"

	"golang.org/x/sync/errgroup"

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

// transfers is an errgroup for work with the store. One goroutine at a time may call Go,
// and Wait must follow, once.
type transfers struct {
	group  *errgroup.Group
	window *window.Window
	next   chan func() error // to a goroutine whose last transfer has ended
}

func (r *Run) newTransfers(ctx context.Context) (transfers, context.Context) {
	group, ctx := errgroup.WithContext(ctx)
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
	return transfers{group, window.New(size), make(chan func() error)}, ctx
}

// Go starts a transfer once there is room for it.
func (t transfers) Go(transfer func() error) {
	done, _ := t.window.Acquire(context.Background()) // those under way end with the group's context
	counted := func() error {
		defer done()
		return transfer()
	}
	// Goroutines are reused, because growing a new one's stack costs as much as a short transfer.
	select {
	case t.next <- counted:
	default:
		t.group.Go(func() error {
			for work := counted; work != nil; work = <-t.next {
				if err := work(); err != nil {
					return err
				}
			}
			return nil
		})
	}
}

// Wait returns the first error of a transfer, or else cause, which ended the loop that started them.
// In that order, because a failed transfer cancels the context, and so fails the loop too.
func (t transfers) Wait(cause error) error {
	close(t.next)
	if err := t.group.Wait(); err != nil {
		return err
	}
	return cause
}

// awaitLargeUpload waits for the turn of a large file, which lasts until done is called.
func (r *Run) awaitLargeUpload() (done func()) {
	r.largeOnce.Do(func() { r.largeUploads = make(chan struct{}, leastTransfers) })
	r.largeUploads <- struct{}{}
	return func() { <-r.largeUploads }
}
