package s3

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// askAgainAfter is how long bad news about a bucket is kept, so that a fix needs no restart.
const askAgainAfter = time.Minute

// cached is something that one caller finds out about a bucket for all. Errors are not kept.
type cached[T any] struct {
	asking singleflight.Group
	answer atomic.Pointer[answer[T]]
}

type answer[T any] struct {
	value   T
	expires time.Time // never, if zero
}

// get returns the value, and calls ask if there is none. ask reports whether its value is to be
// kept for good. An error is worded for ref.
func (c *cached[T]) get(ctx context.Context, ref store.Ref, ask func(context.Context) (T, bool, error)) (T, error) {
	var none T
	for {
		if a := c.answer.Load(); a != nil && (a.expires.IsZero() || time.Now().Before(a.expires)) {
			return a.value, nil
		}
		asked := false
		done := c.asking.DoChan("", func() (any, error) {
			asked = true
			value, lasting, err := ask(context.WithoutCancel(ctx)) // others may be waiting for it
			if err == nil {
				c.set(value, lasting)
			}
			return nil, err
		})
		select {
		case <-ctx.Done():
			return none, explain(ctx, ref, ctx.Err())
		case result := <-done:
			// An outage holds for everybody. A refusal may be about the prefix of the one who asked.
			if result.Err != nil && (asked || fault.CodeOf(result.Err).Class() == fault.Outage) {
				return none, result.Err
			}
		}
	}
}

func (c *cached[T]) set(value T, lasting bool) {
	a := &answer[T]{value: value}
	if !lasting {
		a.expires = time.Now().Add(askAgainAfter)
	}
	c.answer.Store(a)
}

func (c *cached[T]) forget() { c.answer.Store(nil) }
