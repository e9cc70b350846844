package archive

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"fmt"
	"maps"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/trust"
)

type rig struct {
	*testing.T
	s3        *testrig.S3Server
	tsa       *testtsa.Rig
	authority formats.Timestamper
	stamps    int
}

func newRig(t *testing.T, objects int) *rig {
	r := &rig{T: t, s3: testrig.S3(t), tsa: testtsa.New(t)}
	r.authority = r.tsa.Authority(r.tsa.TSA)
	for i := range objects {
		r.put(fmt.Sprint("in/", i), fmt.Sprint("object ", i))
	}
	return r
}

func doc(key string) store.Ref { return store.Ref{Bucket: "documents", Key: key} }

func (r *rig) Timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	r.stamps++
	return r.authority.Timestamp(ctx, hash, digest)
}

func (r *rig) put(key, text string) {
	if err := r.s3.Store.Put(r.Context(), doc(key), []byte(text), store.CreateOptions{Overwrite: true}); err != nil {
		r.Fatal(err)
	}
}

func (r *rig) newRun() *Run {
	return &Run{
		Store: r.s3.Store, Source: doc("in/"), Destination: doc("out/"), Manifests: doc("manifests/"), Skip: func(store.Ref) bool { return false },
		Hash: crypto.SHA256, RenewBefore: 90 * 24 * time.Hour, Options: formats.Options{Timestamper: r, Collector: r.tsa.Collector()},
	}
}

func (r *rig) run(stamps int, want map[string]int64) Outcome {
	r.Helper()
	r.stamps = 0
	outcome, err := r.newRun().Do(r.Context())
	maps.DeleteFunc(outcome.Counts, func(_ string, n int64) bool { return n == 0 })
	if err != nil || r.stamps != stamps || !maps.Equal(outcome.Counts, want) {
		r.Fatalf("got %+v, %v, with %d timestamps", outcome, err, r.stamps)
	}
	return outcome
}

func (r *rig) verdict(key, content string, at time.Time) trust.Verdict {
	r.Helper()
	record, err := r.s3.Store.Get(r.Context(), doc(key))
	if err != nil {
		r.Fatal(err)
	}
	verifier := trust.Verifier{Policy: trust.Pin().WithTimestampAuthorities(r.tsa.Root.Cert)}
	report, err := verifier.Verify(r.Context(), ers.Parse, bytes.NewReader(record), formats.ParseOptions{Payload: strings.NewReader(content)}, trust.Request{At: at})
	if err != nil {
		r.Fatal(err)
	}
	return report.Verdict
}

func TestRecordsAreRenewedBeforeTheirAuthorityExpires(t *testing.T) {
	r := newRig(t, 3)
	lasting, later := r.authority, time.Now().AddDate(1, 0, 0)
	r.authority = r.tsa.Authority(r.tsa.IssueTSA("Brief", func(c *x509.Certificate) { c.NotAfter = time.Now().AddDate(0, 1, 0) }))
	first := r.run(1, map[string]int64{recorded: 3})
	if len(first.Warnings) != 1 || r.verdict("out/0.ers", "object 0", later) == trust.Accepted {
		t.Errorf("got %+v", first)
	}
	if again := r.run(1, map[string]int64{unchanged: 3}); again.Manifest.SHA256 != first.Manifest.SHA256 {
		t.Error("a renewal that gains nothing was written")
	}

	// Records of a deleted object, and of an earlier version, are kept alive too.
	r.put("in/1", "changed")
	if err := r.s3.Store.Delete(t.Context(), doc("in/2")); err != nil {
		t.Fatal(err)
	}
	r.authority = lasting
	r.run(1, map[string]int64{renewed: 2, recorded: 1})
	r.run(1, map[string]int64{unchanged: 2, renewed: 1})
	r.run(0, map[string]int64{unchanged: 2})
	records := map[string]string{"out/0.ers": "object 0", "out/1.ers": "changed", "out/2.ers": "object 2"}
	for object := range r.s3.Store.List(t.Context(), doc("out/"+superseded), "") {
		records[object.Ref.Key] = "object 1"
	}
	for key, content := range records {
		if got := r.verdict(key, content, later); got != trust.Accepted || len(records) != 4 {
			t.Errorf("%s is %s, of %d records", key, got, len(records))
		}
	}
}

func TestRunAfterAChangeWritesNothing(t *testing.T) {
	r := newRig(t, 1)
	r.run(1, map[string]int64{recorded: 1})
	r.put("in/0", "changed")
	changed := r.run(1, map[string]int64{recorded: 1})
	if again := r.run(0, map[string]int64{unchanged: 1}); again.Manifest.SHA256 != changed.Manifest.SHA256 {
		t.Error("the superseded record was taken for news")
	}
}

func TestInterruptedRunKeepsWhatItWrote(t *testing.T) {
	r := newRig(t, 40)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var puts atomic.Int64
	cut := r.newRun()
	cut.Store = testrig.Connect(t, r.s3.Proxy(t, func(w http.ResponseWriter, req *http.Request, server http.Handler) {
		if req.Method == http.MethodPut && puts.Add(1) > 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		server.ServeHTTP(w, req)
		if req.Method == http.MethodPut {
			interrupt()
		}
	}))
	if _, err := cut.Do(ctx); err == nil {
		t.Fatal("it was not interrupted")
	}
	r.run(1, map[string]int64{unchanged: 1, recorded: 39})
	r.run(0, map[string]int64{unchanged: 40})
}

func TestForeignFileFailsOneObjectOnly(t *testing.T) {
	r := newRig(t, 2)
	r.put("out/0.ers", "not a record")
	if outcome := r.run(1, map[string]int64{recorded: 1, failed: 1}); fault.CodeOf(outcome.Err) != fault.MalformedDocument {
		t.Errorf("got %v", outcome.Err)
	}
}

func TestFrozenManifestOpens(t *testing.T) {
	frozen, err := os.ReadFile("testdata/manifest-v1.jsonl")
	if err != nil {
		t.Fatal(err)
	}
	r := newRig(t, 0)
	r.put("manifests/000000001.jsonl", string(frozen))
	run := r.newRun()
	if err := run.readManifests(t.Context()); err != nil || run.Hash != crypto.SHA384 || run.known["a.pdf"].Expires.Year() != 2036 {
		t.Errorf("got %v, %v", run.known, err)
	}
	r.put("manifests/000000002.jsonl", `{"signmill_archive":2}`)
	if err := run.readManifests(t.Context()); fault.CodeOf(err) != fault.NewerFormat {
		t.Errorf("got %v", err)
	}
}
