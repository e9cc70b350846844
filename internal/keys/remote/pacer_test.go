package remote

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/signing"
)

// quotaService is a service that does nothing but throttle. The tests run it on a simulated clock.
type quotaService struct {
	client          *Client
	allow           func() bool
	signed, refused atomic.Int64
}

func (s *quotaService) Find(_ context.Context, uri keyuri.URI) (*Key, error) {
	return &Key{URI: uri, Public: &ecdsa.PublicKey{}, Sign: SignEach(func(context.Context, signing.Algorithm, []byte) ([]byte, error) {
		time.Sleep(15 * time.Millisecond)
		allowed := s.allow()
		time.Sleep(15 * time.Millisecond)
		if !allowed {
			s.refused.Add(1)
			return nil, s.client.Throttled(&Refusal{Status: http.StatusTooManyRequests})
		}
		s.signed.Add(1)
		return []byte("signature"), nil
	})}, nil
}

// bucket is a quota as AWS counts it.
func bucket(perSecond float64, burst int) func() bool {
	return rate.NewLimiter(rate.Limit(perSecond), burst).Allow
}

// window is a quota that starts afresh every so often, as Azure's and Google's do.
func window(perSecond float64, length time.Duration) func() bool {
	var (
		mu    sync.Mutex
		used  float64
		start = time.Now()
	)
	return func() bool {
		mu.Lock()
		defer mu.Unlock()
		if elapsed := time.Since(start); elapsed >= length {
			start = start.Add(elapsed.Truncate(length))
			used = 0
		}
		used++
		return used <= perSecond*length.Seconds()
	}
}

func TestThrottlingWastesUnderATenthOfTheCalls(t *testing.T) {
	quotas := map[string]func(perSecond float64) func() bool{
		"small bucket": func(r float64) func() bool { return bucket(r, 5) },
		"1 s bucket":   func(r float64) func() bool { return bucket(r, int(r)) },
		"1 s window":   func(r float64) func() bool { return window(r, time.Second) },
		"10 s window":  func(r float64) func() bool { return window(r, 10*time.Second) },
		"60 s window":  func(r float64) func() bool { return window(r, time.Minute) },
	}
	for name, quota := range quotas {
		for _, test := range []struct{ perSecond, jobs, workers int }{{14, 100, 1}, {14, 100, 3}, {3, 200, 2}, {14, 2000, 3}, {200, 5000, 2}} {
			t.Run(fmt.Sprintf("%s %+v", name, test), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					service := &quotaService{allow: quota(float64(test.perSecond))}
					began := time.Now()
					signAll(t, service, test.jobs, test.workers)
					wasted := float64(service.refused.Load()) / float64(service.refused.Load()+service.signed.Load())
					achieved := float64(test.jobs) / time.Since(began).Seconds()
					t.Logf("%.1f%% wasted at %.1f a second", 100*wasted, achieved)
					if wasted >= 0.1 || achieved < 0.4*float64(test.perSecond) || service.signed.Load() != int64(test.jobs) {
						t.Errorf("%d signatures", service.signed.Load())
					}
				})
			})
		}
	}
}

// signAll has each worker run 64 jobs at a time, and requeue those that are throttled.
func signAll(t *testing.T, service *quotaService, jobs, workers int) {
	settings := &config.Token{Provider: keyuri.Vault}
	service.client = must.Get(NewClient("the service", settings))
	fleet := (*queue.Queue)(nil).Limit("service", 0) // stands for the limit that Redis shares
	var (
		taken atomic.Int64
		all   sync.WaitGroup
	)
	for range workers {
		provider := NewProvider(service, service.client, "service", settings, nil)
		provider.pacer.fleet = fleet
		key := must.Get(provider.Key(t.Context(), "hashivault://seal", ""))
		for range min(64, jobs/workers+1) {
			all.Go(func() {
				for taken.Add(1) <= int64(jobs) {
					for {
						if _, err := key.SignDigest(t.Context(), make([]byte, 32), crypto.SHA256); err == nil {
							break
						}
						time.Sleep(time.Second)
					}
				}
			})
		}
	}
	all.Wait()
}
