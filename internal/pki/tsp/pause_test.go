package tsp_test

import (
	"crypto"
	"crypto/x509"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func wantUnavailable(t *testing.T, err error, reason string) {
	t.Helper()
	if fault.CodeOf(err) != fault.TSAUnavailable || !strings.Contains(err.Error(), reason) {
		t.Errorf("got %v, want %q", err, reason)
	}
}

func TestWorkersShareAnAuthoritysLimits(t *testing.T) {
	rig := testtsa.New(t)
	q := must.Get(queue.Open(t.Context(), config.Redis{URL: "redis://" + testrig.Redis(t).Addr}))
	t.Cleanup(func() { _ = q.Close() })
	worker := func(authorities ...config.TimestampAuthority) *tsp.Client {
		limit := func(name string, perSecond float64) tsp.Limit { return q.Limit(name, perSecond) }
		return must.Get(tsp.Options{Limit: limit, MaxOutstanding: 2}.NewClient(authorities...))
	}
	honest := rig.Authority(rig.TSA).ServeHTTP

	t.Run("Retry-After pauses every worker", func(t *testing.T) {
		for path, header := range map[string]string{"/seconds": "120", "/date": time.Now().Add(2 * time.Minute).UTC().Format(http.TimeFormat), "/none": ""} {
			rig.Replace(path, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Retry-After", header)
				w.WriteHeader(http.StatusTooManyRequests)
			})
			first := worker(settings(t, rig, path))
			var jobs sync.WaitGroup
			for range 20 {
				jobs.Go(func() {
					_, err := stamp(t.Context(), first)
					wantUnavailable(t, err, "HTTP 429")
				})
			}
			jobs.Wait()
			wantUnavailable(t, worker(settings(t, rig, path)).Admit(t.Context(), 1), "HTTP 429, so it is paused")
			must.Succeed(t, worker(settings(t, rig, path), settings(t, rig, "/tsa")).Admit(t.Context(), 1))
			if n := rig.Requests(path); n != 1 {
				t.Errorf("%s got %d requests", path, n)
			}
		}
	})

	t.Run("rate counts for all workers", func(t *testing.T) {
		rig.Replace("/hourly", honest)
		hourly := settings(t, rig, "/hourly")
		hourly.Rate = 1.0 / 3600
		must.Succeed(t, worker(hourly).Admit(t.Context(), 2))
		wantUnavailable(t, worker(hourly).Admit(t.Context(), 1), "rate is used up for the next 2h")
	})

	t.Run("a failing authority is probed until it is back", func(t *testing.T) {
		rig.Replace("/failing", testtsa.Down)
		c := worker(settings(t, rig, "/failing"))
		for range 3 {
			must.Succeed(t, c.Admit(t.Context(), 1))
			_, err := stamp(t.Context(), c)
			wantUnavailable(t, err, "HTTP 503")
		}
		wantUnavailable(t, c.Admit(t.Context(), 1), "HTTP 503")
		rig.Replace("/failing", honest)
		for c.Admit(t.Context(), 1) != nil {
			clock.Sleep(t.Context(), 50*time.Millisecond)
		}
		if len(c.RecentChain()) != 2 {
			t.Error("a job was admitted before the authority had given a token")
		}
	})

	t.Run("jobs do not queue behind a silent authority", func(t *testing.T) {
		asked, answer := make(chan struct{}), make(chan struct{})
		rig.Replace("/silent", func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.ReadAll(r.Body)
			close(asked) // a second request would panic
			<-answer
		})
		silent := settings(t, rig, "/silent")
		silent.Timeout = time.Hour
		c := worker(silent)
		var first sync.WaitGroup
		first.Go(func() { _, _ = stamp(t.Context(), c) })
		<-asked
		wantUnavailable(t, c.Admit(t.Context(), 1), "has not answered")
		_, err := stamp(t.Context(), c)
		wantUnavailable(t, err, "has not answered")
		close(answer)
		first.Wait()
	})

	t.Run("a refused hash fails its job alone", func(t *testing.T) {
		badAlg := ber.Seq(ber.Seq(ber.Int(2), ber.Encode(ber.BitString, []byte{7, 0x80})))
		rig.Replace("/picky", testtsa.Serve(badAlg))
		c := worker(settings(t, rig, "/picky"))
		for range 5 {
			if _, err := c.Timestamp(t.Context(), crypto.SHA512, make([]byte, 64)); fault.CodeOf(err) != fault.DisallowedAlgorithm {
				t.Errorf("got %v", err)
			}
		}
		must.Succeed(t, c.Admit(t.Context(), 1))
	})
}

func TestTokenWithOnlyItsLeaf(t *testing.T) {
	rig := testtsa.New(t)
	leaf := *rig.Issue("TSA under the CA", signing.ES256, testtsa.AsTSA)
	leaf.Chain = []*x509.Certificate{leaf.Cert}
	rig.Replace("/leaf", rig.Authority(&leaf).ServeHTTP)

	_, err := stamp(t.Context(), client(t, settings(t, rig, "/leaf")))
	wantUnavailable(t, err, "does not chain")

	fetching := tsp.Options{Issuers: rig.Collector().Chain}
	token, err := stamp(t.Context(), must.Get(fetching.NewClient(settings(t, rig, "/leaf"))))
	must.Succeed(t, err)
	if !slices.ContainsFunc(cms.Timestamp(token, nil).Certificates, rig.CA.Cert.Equal) {
		t.Error("the token was not given its issuer")
	}

	// What is fetched completes a chain, and is never trusted itself.
	stranger := config.TimestampAuthority{URL: rig.URL + "/leaf", Roots: save(t, testpki.PEM(testpki.Root("Other").Cert))}
	_, err = stamp(t.Context(), must.Get(fetching.NewClient(stranger)))
	wantUnavailable(t, err, "does not chain")
}
