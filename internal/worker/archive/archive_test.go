package archive

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"iter"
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
	"github.com/signmill/signmill/internal/store/manifest"
	"github.com/signmill/signmill/internal/testkit/must"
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
	writeOnce bool
	resumes   time.Time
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

func (r *rig) remove(keys ...string) {
	for _, key := range keys {
		must.Succeed(r, r.s3.Store.Delete(r.Context(), doc(key)))
	}
}

func (r *rig) newRun() *Run {
	return &Run{
		Store: r.s3.Store, Source: doc("in/"), Destination: doc("out/"), Manifests: doc("manifests/"), Skip: func(store.Ref) bool { return false },
		WriteOnce: func(store.Ref) bool { return r.writeOnce }, Resumes: r.resumes,
		chunk: 7, // so that a few objects already take several runs of a spool, and several subtrees
		Hash:  crypto.SHA256, RenewBefore: 90 * 24 * time.Hour, Options: formats.Options{Timestamper: r, Collector: r.tsa.Collector()},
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
	r.remove("in/2")
	r.authority = lasting
	r.run(1, map[string]int64{renewed: 2, recorded: 1, changed: 1, missing: 1})
	r.run(1, map[string]int64{unchanged: 2, renewed: 1, missing: 1})
	r.run(0, map[string]int64{unchanged: 2, missing: 1})
	records := map[string]string{"out/0.ers": "object 0", "out/1.ers": "changed", "out/2.ers": "object 2"}
	for object := range r.s3.Store.List(t.Context(), doc("out/"+manifest.Superseded), "") {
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
	first := r.run(1, map[string]int64{recorded: 1, changed: 1})
	if again := r.run(0, map[string]int64{unchanged: 1}); again.Manifest.SHA256 != first.Manifest.SHA256 {
		t.Error("the superseded record was taken for a new one")
	}
}

func TestChangedAndMissingObjectsAreNamed(t *testing.T) {
	r := newRig(t, 6)
	r.run(1, map[string]int64{recorded: 6})
	began := time.Now()
	r.put("in/1", "changed")
	r.put("in/2", "changed, and its record removed")
	r.remove("out/2.ers", "in/3", "in/4", "out/4.ers")
	r.put("in/5", "object 5")
	first := r.run(1, map[string]int64{unchanged: 2, recorded: 2, changed: 2, missing: 2})
	if got := fmt.Sprint(first.Changed, first.Missing, first.Violations); got != "[1 2] [3 4] 0" {
		t.Errorf("got %s", got)
	}

	// An attempt that died after its manifest has reported nothing, so the next one must.
	r.resumes = began
	r.run(0, map[string]int64{unchanged: 4, changed: 2, missing: 2})
	r.resumes = time.Time{}

	// An object stays missing while its record is there, and that needs no new manifest.
	if again := r.run(0, map[string]int64{unchanged: 4, missing: 1}); again.Manifest.SHA256 != first.Manifest.SHA256 {
		t.Error("a manifest was written")
	}
	r.put("in/3", "object 3")
	r.run(0, map[string]int64{unchanged: 5})
	r.remove("in/3")
	if again := r.run(0, map[string]int64{unchanged: 4, missing: 1}); again.Manifest.SHA256 == first.Manifest.SHA256 {
		t.Error("the second loss is in no manifest")
	}
	r.put("out/"+manifest.Superseded+"3.ers", string(must.Get(r.s3.Store.Get(t.Context(), doc("out/3.ers")))))
	r.remove("out/3.ers")
	r.run(0, map[string]int64{unchanged: 5})
	r.run(0, map[string]int64{unchanged: 4})
}

func TestWriteOnceObjectsKeepTheirRecords(t *testing.T) {
	r := newRig(t, 4)
	r.writeOnce = true
	r.run(1, map[string]int64{recorded: 4})

	// The third object is replaced together with its record, by a pair that agrees.
	r.put("in/0", "changed")
	r.remove("in/1")
	r.put("in/2", "object 3")
	original := must.Get(r.s3.Store.Get(t.Context(), doc("out/2.ers")))
	r.put("out/2.ers", string(must.Get(r.s3.Store.Get(t.Context(), doc("out/3.ers")))))
	r.put("in/new", "new")
	first := r.run(1, map[string]int64{recorded: 1, unchanged: 1, changed: 2, missing: 1})
	again := r.run(0, map[string]int64{unchanged: 2, changed: 2, missing: 1})
	if first.Violations != 3 || again.Violations != 3 || again.Manifest.SHA256 != first.Manifest.SHA256 {
		t.Errorf("got %+v, then %+v", first, again)
	}
	if got := r.verdict("out/0.ers", "object 0", time.Now()); got != trust.Accepted {
		t.Errorf("the original's record is %s", got)
	}

	for i := range 3 {
		r.put(fmt.Sprint("in/", i), fmt.Sprint("object ", i))
	}
	r.put("out/2.ers", string(original))
	if restored := r.run(0, map[string]int64{unchanged: 5}); restored.Violations != 0 || restored.Manifest.SHA256 == first.Manifest.SHA256 {
		t.Errorf("got %+v", restored)
	}
}

func TestManySubtreesShareOneTimestamp(t *testing.T) {
	for _, temporary := range []string{"usable", "absent"} {
		r := newRig(t, 22)
		// "a" sorts before "a-b", but "a.ers" after "a-b.ers".
		r.put("in/1-b", "object 1")
		folder := t.TempDir()
		saved := os.TempDir()
		t.Setenv("TMPDIR", map[string]string{"usable": folder, "absent": folder + "/absent"}[temporary])
		r.run(1, map[string]int64{recorded: 23})
		r.run(0, map[string]int64{unchanged: 23})
		t.Setenv("TMPDIR", saved)
		for i := range 22 {
			if got := r.verdict(fmt.Sprint("out/", i, ".ers"), fmt.Sprint("object ", i), time.Now()); got != trust.Accepted {
				t.Errorf("record %d is %s", i, got)
			}
		}
		if left := must.Get(os.ReadDir(folder)); len(left) > 0 {
			t.Errorf("%v is left behind", left)
		}
	}
}

func TestBrokenChainOfManifestsIsNoticed(t *testing.T) {
	r := newRig(t, 1)
	r.run(1, map[string]int64{recorded: 1})
	r.put("in/1", "object 1")
	r.run(1, map[string]int64{recorded: 1, unchanged: 1})
	r.remove("manifests/000000001.jsonl")
	if outcome := r.run(0, map[string]int64{unchanged: 2}); !strings.Contains(fmt.Sprint(outcome.Warnings), "000000002.jsonl is changed or missing") {
		t.Errorf("got %q", outcome.Warnings)
	}
}

func TestInterruptedRunKeepsWhatItWrote(t *testing.T) {
	r := newRig(t, 40)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var puts atomic.Int64
	cut := r.newRun()
	cut.Store = testrig.Connect(t, r.s3.Proxy(t, func(w http.ResponseWriter, req *http.Request, server http.Handler) {
		isRecord := req.Method == http.MethodPut && strings.HasSuffix(req.URL.Path, ".ers") // and not the bucket's probe
		if isRecord && puts.Add(1) > 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		server.ServeHTTP(w, req)
		if isRecord {
			interrupt()
		}
	}))
	if _, err := cut.Do(ctx); err == nil {
		t.Fatal("it was not interrupted")
	}
	r.run(1, map[string]int64{unchanged: 1, recorded: 39})
	r.run(0, map[string]int64{unchanged: 40})
}

// cutListing is a store whose listing of the source fails at its end, once wait has returned.
type cutListing struct {
	store.Store
	wait   func()
	opened func()
}

func (s cutListing) List(ctx context.Context, prefix store.Ref, after string) iter.Seq2[store.Object, error] {
	if prefix != doc("in/") {
		return s.Store.List(ctx, prefix, after)
	}
	return func(yield func(store.Object, error) bool) {
		for object, err := range s.Store.List(ctx, prefix, after) {
			if !yield(object, err) {
				return
			}
		}
		s.wait()
		yield(store.Object{}, fault.New(fault.AccessDenied, "the next page is refused"))
	}
}

func (s cutListing) Open(ctx context.Context, ref store.Ref, etag string) (store.Reader, error) {
	s.opened()
	return s.Store.Open(ctx, ref, etag)
}

func TestFirstRunReadsWhileItListsAndSealsNoPartialListing(t *testing.T) {
	r := newRig(t, 5)
	reading, opened := context.WithTimeout(t.Context(), 10*time.Second)
	defer opened()
	for _, first := range []bool{true, false} {
		cut := r.newRun()
		cut.Store = cutListing{cut.Store, func() { <-reading.Done() }, opened}
		r.stamps = 0
		_, err := cut.Do(t.Context())
		must.Code(t, err, fault.AccessDenied)
		if r.stamps != 0 || !errors.Is(reading.Err(), context.Canceled) {
			t.Fatalf("%d timestamps; waiting for a read: %v", r.stamps, reading.Err())
		}
		if first {
			r.run(1, map[string]int64{recorded: 5})
		}
	}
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
	if outcome, err := run.Do(t.Context()); err != nil || run.Hash != crypto.SHA384 || fmt.Sprint(outcome.Missing) != "[a.pdf]" {
		t.Errorf("got %+v, %v", outcome, err)
	}
	if next := must.Get(r.s3.Store.Get(t.Context(), doc("manifests/000000002.jsonl"))); !bytes.Contains(next, []byte(`"expires":"2036-01-01T00:00:00Z"`)) {
		t.Errorf("the next manifest is %s", next)
	}
	r.put("manifests/000000002.jsonl", `{"signmill_archive":2}`)
	if _, err := r.newRun().Do(t.Context()); fault.CodeOf(err) != fault.NewerFormat {
		t.Errorf("got %v", err)
	}
}
