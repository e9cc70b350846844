package s3_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/s3"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

// twoParts is the smallest size that is not sent in one PUT.
const twoParts = 5<<20 + 1

// wantConditionsKept writes over an object in each way that must fail, and in the one that must not.
func wantConditionsKept(t *testing.T, s *s3.Store, ref store.Ref) {
	t.Helper()
	ctx := t.Context()
	for _, size := range []int{100, twoParts} {
		data := storetest.Noise(size)
		must.Succeed(t, s.Put(ctx, ref, []byte("another's"), store.CreateOptions{Overwrite: true}))
		must.Code(t, storetest.Write(ctx, s, ref, data, store.CreateOptions{}), fault.DestinationExists)
		must.Code(t, storetest.Write(ctx, s, ref, data, store.CreateOptions{Replace: strings.Repeat("1", 32)}), fault.DestinationExists)
		storetest.WantObject(t, s, ref, []byte("another's"))
		must.Succeed(t, storetest.Write(ctx, s, ref, data, store.CreateOptions{Replace: must.Get(s.Stat(ctx, ref)).ETag}))
		storetest.WantObject(t, s, ref, data)
	}
	must.Succeed(t, storetest.Write(ctx, s, doc(ref.Key+"-new"), nil, store.CreateOptions{}))
}

func TestCephsHabitsAreWorkedAround(t *testing.T) {
	t.Parallel()
	server := testrig.S3(t)
	wantConditionsKept(t, testrig.Connect(t, server.Imitate(t, testrig.Ceph()...)), doc("a"))
	wantUploads(t, server.Store, 0)
}

func TestABucketWithoutConditionsIsRefusedUnlessAllowed(t *testing.T) {
	t.Parallel()
	server, ctx := testrig.S3(t), t.Context()
	for name, habit := range map[string]testrig.Habit{"ignored": testrig.IgnoresConditions, "refused": testrig.RefusesConditions} {
		config := server.Imitate(t, habit)
		s := testrig.Connect(t, config)
		must.Succeed(t, server.Store.Put(ctx, doc(name), []byte("another's"), store.CreateOptions{}))
		must.Code(t, s.Probe(ctx, doc("")), fault.InvalidConfig)
		must.Code(t, s.Put(ctx, doc(name), nil, store.CreateOptions{}), fault.InvalidConfig)
		must.Code(t, s.Put(ctx, doc(name), nil, store.CreateOptions{Replace: strings.Repeat("1", 32)}), fault.InvalidConfig)
		must.Code(t, storetest.Write(ctx, s, doc(name), make([]byte, twoParts), store.CreateOptions{}), fault.InvalidConfig)
		storetest.WantObject(t, s, doc(name), []byte("another's"))

		config.Buckets = map[string]*store.S3Bucket{"documents": {CheckThenWrite: true}}
		s = testrig.Connect(t, config)
		wantConditionsKept(t, s, doc(name))
		must.Code(t, s.Probe(ctx, store.Ref{Bucket: "audit"}), fault.InvalidConfig)
	}
}

func TestDamageIsNoticedWhereTheCRCIsIgnored(t *testing.T) {
	t.Parallel()
	server := testrig.S3(t)
	damage := func(r *http.Request) int {
		if r.Method == http.MethodPut && !isSetUp(r) {
			body, _ := io.ReadAll(r.Body)
			body[0]++
			r.Body = io.NopCloser(bytes.NewReader(body))
		}
		return 0
	}
	s := testrig.Connect(t, server.Imitate(t, testrig.IgnoresCRC, damage))
	for _, size := range []int{100, twoParts} {
		must.Code(t, storetest.Write(t.Context(), s, doc("a"), storetest.Noise(size), store.CreateOptions{}), fault.StoreUnavailable)
		_, err := s.Stat(t.Context(), doc("a"))
		must.Code(t, err, fault.SourceNotFound)
	}
}

// A request of a probe that fails once must not have a sound bucket refused, nor an unsound one used.
func TestEachRequestOfAProbeFails(t *testing.T) {
	t.Parallel()
	server, ctx := testrig.S3(t), t.Context()
	must.Succeed(t, server.Store.Put(ctx, doc("a"), []byte("another's"), store.CreateOptions{}))
	try := func(failing int64, landed, sound bool) (failed bool) {
		var seen atomic.Int64
		s := testrig.Connect(t, server.Proxy(t, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if !sound {
				testrig.IgnoresConditions(r)
				r = server.SignAgain(r)
			}
			if r.Method != http.MethodPut || !isSetUp(r) || seen.Add(1) != failing {
				next.ServeHTTP(w, r)
				return
			}
			if landed {
				next.ServeHTTP(httptest.NewRecorder(), r)
			}
			w.WriteHeader(http.StatusServiceUnavailable)
		}))
		want := map[bool]fault.Code{true: fault.DestinationExists, false: fault.InvalidConfig}[sound]
		must.Code(t, s.Put(ctx, doc("a"), nil, store.CreateOptions{}), want)
		must.Code(t, s.Put(ctx, doc("a"), nil, store.CreateOptions{Replace: strings.Repeat("1", 32)}), want)
		return seen.Load() >= failing
	}
	for _, sound := range []bool{true, false} {
		for _, landed := range []bool{true, false} {
			for failing := int64(1); try(failing, landed, sound); failing++ {
				storetest.WantObject(t, server.Store, doc("a"), []byte("another's"))
			}
		}
	}
}

func TestAProbesUploadIsFoundAgain(t *testing.T) {
	t.Parallel()
	server, ctx := testrig.S3(t), t.Context()
	neverAborts := func(r *http.Request) int {
		if r.Method == http.MethodDelete && r.URL.Query().Has("uploadId") {
			return http.StatusForbidden
		}
		return 0
	}
	s := testrig.Connect(t, server.Imitate(t, neverAborts))
	must.Succeed(t, storetest.Write(ctx, s, doc("out/a"), make([]byte, twoParts), store.CreateOptions{}))
	if n := must.Get(server.Store.AbortUploads(ctx, doc("out/a"))); n != 1 {
		t.Errorf("%d uploads were found", n)
	}
}

func TestPartsHaveOneSize(t *testing.T) {
	t.Parallel()
	server, ctx := testrig.S3(t), t.Context()
	s := testrig.Connect(t, server.Imitate(t, testrig.WantsEqualParts()))
	for _, c := range []struct{ size, added int }{{37<<20 + 1, 20_000}, {6 << 20, 7 << 20}} {
		data := storetest.Noise(c.size + c.added)
		must.Succeed(t, storetest.Write(ctx, s, doc("in"), data[:c.size], store.CreateOptions{Overwrite: true}))
		source := must.Get(s.Stat(ctx, doc("in")))
		must.Succeed(t, storetest.Write(ctx, s, doc("out"), data, store.CreateOptions{StartsWith: &source, Overwrite: true}))
		storetest.WantObject(t, s, doc("out"), data)
	}
}
