package s3

import (
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Below nearby, a caller's usual concurrency hides the latency.
	nearby = 2 * time.Millisecond

	// latencyLife is how long the quickest answer stands for the store's distance: between once and twice this.
	latencyLife = time.Minute
)

// distanceMeter is a transport that works out how many requests it takes to hide the latency.
//
// By Little's law that is the rate of requests times the latency. Like TCP BBR, it takes the
// quickest recent answer for the latency, because the others have also waited for a busy store or
// client, and more requests would only lengthen that wait. Also like BBR it allows twice the
// product, so that the rate can double in each round trip until something else limits it.
type distanceMeter struct {
	next   http.RoundTripper
	recent atomic.Int64 // answers within the last two latencies

	mu               sync.Mutex
	quickest, former time.Duration // in this period and the one before
	since            time.Time     // when this period began
}

func (m *distanceMeter) RoundTrip(request *http.Request) (*http.Response, error) {
	sent := time.Now()
	response, err := m.next.RoundTrip(request)
	// A store that is throttling or failing must not be sent more.
	if err != nil || response.StatusCode == http.StatusTooManyRequests || response.StatusCode >= http.StatusInternalServerError {
		return response, err
	}
	latency := m.observe(time.Since(sent))
	if latency > nearby {
		m.recent.Add(1)
		time.AfterFunc(2*latency, func() { m.recent.Add(-1) })
	}
	return response, nil
}

// observe notes how long an answer took, and returns the latency.
func (m *distanceMeter) observe(took time.Duration) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.since.IsZero() {
		m.quickest = took
	}
	if time.Since(m.since) > latencyLife {
		m.former, m.quickest = m.quickest, took
		m.since = time.Now()
	}
	m.quickest = min(m.quickest, took)
	return min(m.quickest, m.former)
}

// InTransit implements [store.Distant].
func (s *Store) InTransit() int {
	total := 0
	for _, service := range s.services {
		total += int(service.distance.recent.Load())
	}
	return total
}
