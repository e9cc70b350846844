package servers

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/internal/clock"
)

// The pause before a restart doubles while a child keeps failing, and is reset by a steady run.
const (
	firstPause   = 100 * time.Millisecond
	longestPause = 10 * time.Second
	steadyRun    = 30 * time.Second
)

// Supervised is a child that is started again whenever it exits.
type Supervised struct {
	current atomic.Pointer[Process]
	cancel  context.CancelFunc
	done    chan struct{} // closed once no further child will be started
}

// Supervise calls start, and again each time that its child exits. It returns the failure of the
// first start, which ends with ctx. Later exits and failures go to report.
func Supervise(ctx context.Context, start func(context.Context) (*Process, error), report func(error)) (*Supervised, error) {
	first, err := start(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	s := &Supervised{cancel: cancel, done: make(chan struct{})}
	s.current.Store(first)
	go s.keepRunning(ctx, start, report)
	return s, nil
}

func (s *Supervised) keepRunning(ctx context.Context, start func(context.Context) (*Process, error), report func(error)) {
	defer close(s.done)
	pause := firstPause
	for {
		p, since := s.current.Load(), time.Now()
		select {
		case <-ctx.Done():
			return
		case <-p.done:
		}
		if time.Since(since) > steadyRun {
			pause = firstPause
		}
		failure := fmt.Errorf("it ended with %s", p.status())
		for failure != nil {
			report(failure)
			if !clock.Sleep(ctx, pause) {
				return
			}
			pause = min(2*pause, longestPause)
			p, failure = start(ctx)
			if failure != nil && ctx.Err() != nil {
				return
			}
		}
		s.current.Store(p)
	}
}

// Signal sends a signal to the child, if one is running.
func (s *Supervised) Signal(signal os.Signal) {
	_ = s.current.Load().Signal(signal) // it fails only between an exit and the restart
}

// Stop ends the supervision and the child, which is killed if it takes longer than grace.
func (s *Supervised) Stop(grace time.Duration) error {
	s.cancel()
	<-s.done
	p := s.current.Load()
	select {
	case <-p.done:
		return nil // it had died, and is not needed again
	default:
		return p.stopWithin(grace)
	}
}
