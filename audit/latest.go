package audit

import (
	"context"
	"time"

	"github.com/signmill/signmill/internal/clock"
)

// latest passes values from one goroutine to another, dropping those that a newer one overtakes.
// It has room for one.
type latest[T any] chan T

func (l latest[T]) offer(value T) {
	select {
	case <-l:
	default:
	}
	l <- value
}

// follow does work on the newest value, at most once an interval, trying again after a failure.
// While newer values keep coming, it waits for a lull until busyInterval has passed.
// When ctx ends it makes one short, last attempt at whatever is not done.
func (l latest[T]) follow(ctx context.Context, interval, busyInterval time.Duration, work func(context.Context, T) error) {
	var value T
	var done time.Time
	due := false
	try := func(ctx context.Context, timeout time.Duration) {
		select {
		case value = <-l:
			due = true
		default:
		}
		if due {
			ctx, cancel := context.WithTimeout(ctx, timeout)
			defer cancel()
			due = work(ctx, value) != nil
		}
	}
following:
	for pause := time.Duration(0); clock.Sleep(ctx, pause); {
		if !due {
			select {
			case value = <-l:
				due = true
			case <-ctx.Done():
				continue
			}
		}
		for lull := false; !lull && time.Since(done) < busyInterval; {
			select {
			case value = <-l:
			case <-time.After(interval / 2):
				lull = true
			case <-ctx.Done():
				continue following
			}
		}
		try(ctx, notaryTimeout)
		if due {
			pause = min(max(2*pause, minBackoff), maxRetryPause)
		} else {
			pause, done = interval, time.Now()
		}
	}
	try(context.WithoutCancel(ctx), closingTime)
}
