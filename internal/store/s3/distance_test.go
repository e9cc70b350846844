package s3

import (
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

type transportFunc func(*http.Request) (*http.Response, error)

func (f transportFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// Each case sends 1,000 requests a second, on a simulated clock.
func TestRequestsInTransit(t *testing.T) {
	for _, c := range []struct {
		name         string
		first, later time.Duration // how long answers take
		status       int
		seconds      int
		want         int
	}{
		{"near", time.Millisecond, time.Millisecond, http.StatusOK, 1, 0},
		{"distant", 50 * time.Millisecond, 50 * time.Millisecond, http.StatusNotFound, 1, 100},
		{"near but busy", time.Millisecond, 50 * time.Millisecond, http.StatusOK, 1, 0},
		{"throttling", 50 * time.Millisecond, 50 * time.Millisecond, http.StatusServiceUnavailable, 1, 0},
		{"moved away", time.Millisecond, 50 * time.Millisecond, http.StatusOK, 125, 100},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				delay := c.first
				common := &service{distance: distanceMeter{next: transportFunc(func(*http.Request) (*http.Response, error) {
					time.Sleep(delay)
					return &http.Response{StatusCode: c.status}, nil
				})}}
				s := Store{services: map[string]*service{"": common}}
				send := func() { _, _ = common.distance.RoundTrip(nil) }
				send()
				delay = c.later
				for range c.seconds - 1 {
					send()
					time.Sleep(time.Second)
				}
				var requests sync.WaitGroup
				for range 1000 {
					requests.Go(send)
					time.Sleep(time.Millisecond)
				}
				synctest.Wait()
				if got := s.InTransit(); got != c.want {
					t.Errorf("%d requests are in transit, want %d", got, c.want)
				}
				requests.Wait()
				time.Sleep(time.Second)
				if got := s.InTransit(); got != 0 {
					t.Errorf("%d requests are in transit to an idle store", got)
				}
			})
		})
	}
}
