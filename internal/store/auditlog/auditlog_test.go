package auditlog_test

import (
	"context"
	"crypto"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/store/stores"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/signing"
)

// counter is an inbox whose jobs are the numbers up to a total. It calls done after the last.
type counter struct {
	mu                   sync.Mutex
	cursor, batch, total int
	done                 func()
}

func (c *counter) Cursor(context.Context) (int64, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return int64(c.cursor), nil
}

func (c *counter) Pending(ctx context.Context, _ int) (entries []audit.Entry, _ error) {
	if cursor, _ := c.Cursor(ctx); cursor == int64(c.total) {
		clock.Sleep(ctx, 10*time.Millisecond) // as an empty inbox must
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for n := c.cursor; n < min(c.cursor+c.batch, c.total); n++ {
		digest := fmt.Sprintf("%064x", n)
		entries = append(entries, audit.Entry{Kind: audit.Sign, Job: strconv.Itoa(n), Outcome: "succeeded", Format: "pades", Algorithm: "PS256",
			Source: "s3://documents/in/invoice.pdf", Output: "s3://documents/out/invoice.pdf", InputSHA256: digest, OutputSHA256: digest, KeyID: digest})
	}
	return entries, nil
}

func (c *counter) Settle(_ context.Context, entries []audit.Entry) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cursor = max(c.cursor, int(entries[len(entries)-1].Index)+1)
	if c.cursor == c.total {
		c.done()
	}
	return nil
}

func fill(t testing.TB, log *audit.Log, sequencers, batch, total int) audit.Pins {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	signer := testpki.Signer(signing.ES256)
	settled, done := context.WithCancel(ctx)
	defer done()
	s := audit.Sequencer{Log: log, Inbox: &counter{batch: batch, total: total, done: done}, Logger: slog.New(slog.DiscardHandler),
		Notary: &audit.Notary{Origin: "test", Signer: func(context.Context) (*signing.Signer, error) { return signer, nil }}}
	var running sync.WaitGroup
	for range sequencers {
		running.Go(func() {
			defer cancel()
			if err := s.Run(ctx); err != nil {
				t.Error(err)
			}
		})
	}
	// Stopped at the last entry, rivals that are still catching up would leave it unsigned.
	<-settled.Done()
	if sequencers > 1 {
		if _, err := log.Prover().Prove(ctx, int64(total-1)); err != nil {
			t.Error(err)
		}
	}
	cancel()
	running.Wait()
	return audit.Pins{Keys: []crypto.PublicKey{signer.Certificate().PublicKey}}
}

func TestRivalsOnAFailingStoreWriteOneLockedLog(t *testing.T) {
	server := testrig.S3(t)
	must.Succeed(t, server.Store.MakeLockedBucket(t.Context(), "locked"))
	var writes atomic.Int64
	failing := server.Proxy(t, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(r.URL.Path, store.ReservedPrefix) { // a probe
			next.ServeHTTP(w, r)
			return
		}
		if r.Method == http.MethodPut && r.Header.Get("X-Amz-Object-Lock-Retain-Until-Date") == "" {
			t.Errorf("%s is not retained", r.URL)
		}
		if r.Method != http.MethodPut || !strings.Contains(r.URL.Path, "segments") || writes.Add(1)%4 != 0 {
			next.ServeHTTP(w, r)
			return
		}
		if landed := writes.Load()%8 == 0; landed {
			next.ServeHTTP(httptest.NewRecorder(), r)
		}
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	cfg := &config.Config{S3: failing, Audit: config.Audit{Location: "s3://locked/a b+c", ObjectLock: time.Hour}}
	log := audit.Open(auditlog.New(must.Get(stores.Open(cfg)), must.Get(cfg.LogFolder())))
	pins := fill(t, log, 3, 3, 75)

	report, err := log.Check(t.Context(), audit.CheckOptions{Pins: pins, Visit: func(e audit.Entry) error {
		if e.Job != strconv.FormatInt(e.Index, 10) {
			t.Errorf("entry %d is job %s", e.Index, e.Job)
		}
		return nil
	}})
	must.Succeed(t, err)
	if report.Entries != 75 || report.Signed != 75 {
		t.Errorf("got %+v", report)
	}
	proof, err := log.Prover().Prove(t.Context(), 40)
	must.Succeed(t, err)
	_, err = audit.CheckProof(t.Context(), proof, pins)
	must.Succeed(t, err)
}

func TestListingAcrossItsFirstPage(t *testing.T) {
	storage := auditlog.New(testrig.S3(t).Store, store.Ref{Bucket: "audit"})
	must.Succeed(t, storage.Create(t.Context(), "folder2/00", nil))
	var names []string
	for n := range 25 {
		names = append(names, fmt.Sprintf("folder/%02d", n))
		must.Succeed(t, storage.Create(t.Context(), names[n], nil))
	}
	for skip, after := range append([]string{""}, names...) {
		var got []string
		for name, err := range storage.List(t.Context(), "folder", after) {
			must.Succeed(t, err)
			got = append(got, name)
		}
		if !slices.Equal(got, names[skip:]) {
			t.Errorf("after %q: got %q", after, got)
		}
	}
}

// BenchmarkLog appends to, and then checks, a log in the S3 server.
func BenchmarkLog(b *testing.B) {
	const entries = 100_000
	s, appending, checking := testrig.S3(b).Store, time.Duration(0), time.Duration(0)
	for n := 0; b.Loop(); n++ {
		log, began := audit.Open(auditlog.New(s, store.Ref{Bucket: "audit", Key: strconv.Itoa(n)})), time.Now()
		pins := fill(b, log, 1, 1000, entries)
		appending, began = appending+time.Since(began), time.Now()
		_, err := log.Check(b.Context(), audit.CheckOptions{Pins: pins})
		must.Succeed(b, err)
		checking += time.Since(began)
	}
	b.ReportMetric(float64(b.N)*entries/appending.Seconds(), "appends/s")
	b.ReportMetric(float64(b.N)*entries/checking.Seconds(), "checks/s")
}
