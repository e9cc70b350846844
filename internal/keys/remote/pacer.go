package remote

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/queue"
)

// maxWait is the longest pause that jobs sit out in the worker. For a longer one they are
// requeued, which uses up no attempt and frees the worker for other jobs.
const maxWait = 10 * time.Second

// pacer spaces the calls to one service. It applies two limits: the configured rate, which all
// workers share together with any pause, and this worker's own [estimate] of the service's quota.
type pacer struct {
	fleet *queue.Limit
	turn  chan struct{} // held by the call that is next, so that calls keep their order

	mu       sync.Mutex
	estimate estimate
}

func newPacer(fleet *queue.Limit, configured float64) *pacer {
	return &pacer{fleet: fleet, turn: make(chan struct{}, 1), estimate: newEstimate(configured)}
}

// wait returns when a call for n signatures may be made. It gives up as soon as pointless
// returns an error.
func (p *pacer) wait(ctx context.Context, n int, pointless func() error) error {
	for {
		err := p.takeTurns(ctx, n, pointless)
		busy, isBusy := errors.AsType[*queue.Busy](err)
		if !isBusy {
			return err
		}
		if busy.Reason != "" {
			p.update(func(e *estimate) { e.paused(busy.Wait) })
		}
		if busy.Wait > maxWait {
			return fault.New(fault.TokenUnavailable, "%w: %w", keys.Throttled{RetryAfter: busy.Wait}, busy).WithHint(throttledHint)
		}
		if !clock.Sleep(ctx, busy.Wait) {
			return ctx.Err()
		}
	}
}

func (p *pacer) takeTurns(ctx context.Context, n int, pointless func() error) error {
	if err := p.space(ctx, pointless); err != nil {
		return err
	}
	for range n {
		if err := p.fleet.Wait(ctx, time.Hour); err != nil {
			return err
		}
	}
	return pointless()
}

// space keeps this worker's calls to its estimate.
func (p *pacer) space(ctx context.Context, pointless func() error) error {
	p.turn <- struct{}{}
	defer func() { <-p.turn }()
	// These end the wait at once, or each waiting call would first use up its place in line.
	if err := pointless(); err != nil {
		return err
	}
	if err := p.fleet.Paused(ctx); err != nil {
		return err
	}
	var wait time.Duration
	p.update(func(e *estimate) { wait = e.reserve() })
	if wait > 0 && !clock.Sleep(ctx, wait) {
		return ctx.Err()
	}
	return nil
}

// succeeded notes that the service accepted a call that was sent at the given time.
func (p *pacer) succeeded(sent time.Time) { p.update(func(e *estimate) { e.succeeded(sent) }) }

// throttled notes that the service refused a call, and pauses all workers.
func (p *pacer) throttled(ctx context.Context, sent time.Time, retryAfter time.Duration) {
	var pause time.Duration
	p.update(func(e *estimate) { pause = e.throttled(sent, retryAfter) })
	if pause > 0 {
		p.fleet.Pause(ctx, pause, "its quota is used up")
	}
}

func (p *pacer) update(change func(*estimate)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(&p.estimate)
}
