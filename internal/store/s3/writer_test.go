package s3_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/s3"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

func wantUploads(t *testing.T, s *s3.Store, want int) {
	t.Helper()
	if n, err := s.AbortUploads(t.Context(), doc("")); n != want || err != nil {
		t.Errorf("%d uploads were left, want %d (%v)", n, want, err)
	}
}

func TestRequestsForAWrite(t *testing.T) {
	s, requests := counting(t, testrig.S3(t))
	must.Succeed(t, storetest.Write(t.Context(), s, doc("first"), storetest.Noise(storetest.Large), store.CreateOptions{})) // which probes the bucket
	for size, want := range map[int]int64{0: 1, 5 << 20: 1, storetest.Large: 4, 10 << 20: 4} {
		requests.Store(0)
		must.Succeed(t, storetest.Write(t.Context(), s, doc(strconv.Itoa(size)), storetest.Noise(size), store.CreateOptions{}))
		if requests.Load() != want {
			t.Errorf("size %d took %d requests", size, requests.Load())
		}
	}
}

func TestAbortUploadsAfterACrash(t *testing.T) {
	server := testrig.S3(t)
	cutOff := intercept(t, server, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodPost {
			next.ServeHTTP(w, r)
			return
		}
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(http.StatusForbidden)
	})
	for _, key := range []string{"a b", "a b2", "c"} {
		must.Code(t, storetest.Write(t.Context(), cutOff, doc(key), make([]byte, storetest.Large), store.CreateOptions{}), fault.AccessDenied)
	}
	if n, err := server.Store.AbortUploads(t.Context(), doc("a b")); n != 1 || err != nil {
		t.Errorf("aborted %d uploads of one key (%v)", n, err)
	}
	wantUploads(t, server.Store, 2)
}

// Each request of a write fails once: lost, landed but reported as failed, or damaged.
func TestEachRequestFails(t *testing.T) {
	t.Parallel()
	server := testrig.S3(t)
	for size, requests := range map[int]int64{1000: 1, storetest.Large: 4} {
		data := storetest.Noise(size)
		for failing := range requests {
			for _, how := range []string{"lost", "landed", "damaged"} {
				var seen atomic.Int64
				s := intercept(t, server, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
					if seen.Add(1) != failing+1 {
						next.ServeHTTP(w, r)
						return
					}
					body, _ := io.ReadAll(r.Body)
					r.Body = io.NopCloser(bytes.NewReader(body))
					if how == "damaged" && r.Method == http.MethodPut {
						clear(body[len(body)/2:])
						next.ServeHTTP(w, r)
						return
					}
					if how == "landed" {
						next.ServeHTTP(httptest.NewRecorder(), r)
					}
					w.WriteHeader(http.StatusServiceUnavailable)
				})
				err := storetest.Write(t.Context(), s, doc("a"), data, store.CreateOptions{})
				if how == "damaged" && err != nil {
					must.Code(t, err, fault.StoreUnavailable)
					_, err = s.Stat(t.Context(), doc("a"))
					must.Code(t, err, fault.SourceNotFound)
				} else {
					if how != "landed" || fault.CodeOf(err) != fault.DestinationExists {
						must.Succeed(t, err)
					}
					storetest.WantObject(t, server.Store, doc("a"), data)
				}
				must.Succeed(t, s.Delete(t.Context(), doc("a")))
				t.Logf("size %d, request %d %s", size, failing, how)
				wantUploads(t, server.Store, 0)
			}
		}
	}
}

func TestRetention(t *testing.T) {
	server := testrig.S3(t)
	s := server.Store
	opts := store.CreateOptions{RetainUntil: time.Now().Add(time.Hour)}
	must.Code(t, s.Put(t.Context(), doc("a"), []byte("x"), opts), fault.InvalidRequest)
	must.Succeed(t, s.MakeLockedBucket(t.Context(), "locked"))
	ref := store.Ref{Bucket: "locked", Key: "a"}
	must.Succeed(t, s.Put(t.Context(), ref, []byte("x"), opts))
	info, err := server.Client(t).StatObject(t.Context(), ref.Bucket, ref.Key, minio.StatObjectOptions{})
	must.Succeed(t, err)
	if info.Headers.Get("X-Amz-Object-Lock-Mode") != "COMPLIANCE" {
		t.Errorf("not retained: %v", info.Headers)
	}
}

// BenchmarkCopy reads an object and writes it under another key, as a job does.
func BenchmarkCopy(b *testing.B) {
	s := testrig.S3(b).Store
	for name, size := range map[string]int64{"100KB": 100_000, "2GB": 2 << 30} {
		b.Run(name, func(b *testing.B) {
			w := s.Create(b.Context(), doc("in"), store.CreateOptions{Overwrite: true})
			_, err := io.CopyN(w, zeros{}, size)
			must.Succeed(b, err)
			must.Succeed(b, w.Commit())
			b.SetBytes(size)
			b.ReportAllocs()
			for b.Loop() {
				r, err := s.Open(b.Context(), doc("in"), "")
				must.Succeed(b, err)
				w := s.Create(b.Context(), doc("out"), store.CreateOptions{Overwrite: true, SizeHint: size})
				_, err = io.Copy(w, io.NewSectionReader(r, 0, size))
				must.Succeed(b, err)
				must.Succeed(b, w.Commit())
				r.Close()
			}
			var memory runtime.MemStats
			runtime.ReadMemStats(&memory)
			b.ReportMetric(float64(memory.Sys>>20), "MiB-from-OS")
		})
	}
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
