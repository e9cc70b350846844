package tsp

import (
	"context"
	"crypto/x509"
	"fmt"
	"sync"
	"time"
)

const (
	// askedLastFor is how long an authority that failed comes after the others.
	askedLastFor = 30 * time.Second

	// leastSilence is how long requests may go unanswered before others stop waiting behind them.
	leastSilence = 2 * time.Second

	// chainMemory is how long a token's chain predicts the next one. Authorities change certificates.
	chainMemory = time.Minute
)

// health is what this process knows of one authority, and limits the requests that wait for it.
// Until the authority has answered, and again after a failure, only one request is sent at a time.
// So a silent or refusing authority holds up few of a worker's jobs, and gets few requests.
type health struct {
	mu      sync.Mutex
	changed chan struct{} // closed and replaced when a request ends

	limit       int // of outstanding requests, once the authority has answered
	outstanding int
	quietSince  time.Time // the last answer, or the start of the requests that have had none
	latency     time.Duration

	answeredAt time.Time           // when it last gave a token
	chain      []*x509.Certificate // of that token

	failures    int // in a row
	failedAt    time.Time
	lastFailure error
	down        bool // it has been paused, and has not answered since
}

func newHealth(limit int) *health { return &health{limit: limit, changed: make(chan struct{})} }

// awaitRoom waits until one more request may be outstanding, and with take counts it as such. It
// gives up once the authority has been silent for several times its usual latency.
func (h *health) awaitRoom(ctx context.Context, take bool) error {
	for {
		changed, wait, err := h.tryRoom(take)
		if changed == nil {
			return err
		}
		select {
		case <-changed:
		case <-time.After(wait):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// tryRoom returns a channel and the longest time to wait on it, or else awaitRoom's result.
func (h *health) tryRoom(take bool) (changed <-chan struct{}, wait time.Duration, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.outstanding == 0 {
		h.quietSince = time.Now()
	}
	limit := h.limit
	if h.answeredAt.IsZero() || h.failures > 0 || h.down {
		limit = 1
	}
	if h.outstanding < limit {
		if take {
			h.outstanding++
		}
		return nil, 0, nil
	}
	if h.down {
		return nil, 0, h.lastFailure
	}
	silence := time.Since(h.quietSince)
	wait = max(leastSilence, 4*h.latency) - silence
	if wait <= 0 {
		return nil, 0, fmt.Errorf("it has not answered for %s", silence.Round(time.Second))
	}
	return h.changed, wait, nil
}

// release ends a request that awaitRoom has counted.
func (h *health) release() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.outstanding--
	close(h.changed)
	h.changed = make(chan struct{})
}

func (h *health) noteToken(latency time.Duration, chain []*x509.Certificate) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.answeredAt = time.Now()
	h.quietSince = h.answeredAt
	h.latency = latency
	h.chain = chain
	h.failures = 0
	h.down = false
}

// noteFailure returns how many requests have failed in a row.
func (h *health) noteFailure(err error) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.failures++
	h.failedAt = time.Now()
	h.quietSince = h.failedAt
	h.lastFailure = err
	return h.failures
}

// noteDown records a pause, whichever worker began it.
func (h *health) noteDown(why error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.down {
		h.down = true
		h.failedAt = time.Now()
		h.lastFailure = why
	}
}

// whyDown returns nil unless the authority has yet to answer after a pause.
func (h *health) whyDown() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.down {
		return nil
	}
	return h.lastFailure
}

func (h *health) failedLately() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.failedAt.After(h.answeredAt) && time.Since(h.failedAt) < askedLastFor
}

func (h *health) recentChain() []*x509.Certificate {
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.answeredAt) > chainMemory {
		return nil
	}
	return h.chain
}
