package s3_test

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/s3"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

func counting(t *testing.T, server *testrig.S3Server) (*s3.Store, *atomic.Int64) {
	requests := new(atomic.Int64)
	return testrig.Connect(t, server.Proxy(t, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		requests.Add(1)
		next.ServeHTTP(w, r)
	})), requests
}

func TestRequestsForARead(t *testing.T) {
	server := testrig.S3(t)
	s, requests := counting(t, server)
	for _, size := range []int{0, 1, 100_000, 4 << 20, storetest.Large} {
		data := storetest.Noise(size)
		must.Succeed(t, s.Put(t.Context(), doc("a"), data, store.CreateOptions{Overwrite: true}))
		requests.Store(0)
		r, err := s.Open(t.Context(), doc("a"), "")
		must.Succeed(t, err)

		// As a PDF is signed: its head, its tail, then all of it.
		for _, offset := range []int{0, max(0, size-100)} {
			_, err := r.ReadAt(make([]byte, min(size, 100)), int64(offset))
			must.Succeed(t, err)
		}
		got, err := storetest.ReadAll(r)
		want := int64(1)
		if size == storetest.Large {
			want = 2
		}
		must.Succeed(t, err)
		if !bytes.Equal(got, data) || requests.Load() != want {
			t.Errorf("size %d: %d bytes in %d requests", size, len(got), requests.Load())
		}
		r.Close()
	}
}

// cutWriter passes on so many bytes of a response, then calls cut and hangs up.
type cutWriter struct {
	http.ResponseWriter
	left int
	cut  func()
}

func (w *cutWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p[:min(len(p), w.left)])
	w.left -= n
	if n < len(p) {
		w.ResponseWriter.(http.Flusher).Flush()
		w.cut()
		panic(http.ErrAbortHandler)
	}
	return n, err
}

func TestCutDownloads(t *testing.T) {
	t.Parallel()
	server := testrig.S3(t)
	read := func(after int, stall bool) ([]byte, error) {
		config := server.Proxy(t, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			next.ServeHTTP(&cutWriter{w, after, func() {
				if stall {
					<-r.Context().Done()
				}
			}}, r)
		})
		if stall {
			config.Timeout = time.Second
		}
		r, err := testrig.Connect(t, config).Open(t.Context(), doc("a"), "")
		if err != nil {
			return nil, err
		}
		defer r.Close()
		return storetest.ReadAll(r)
	}
	for _, size := range []int{100_000, storetest.Large} {
		data := storetest.Noise(size)
		must.Succeed(t, server.Store.Put(t.Context(), doc("a"), data, store.CreateOptions{Overwrite: true}))
		for _, stall := range []bool{false, true} {
			got, err := read(size*2/3, stall)
			must.Succeed(t, err)
			if !bytes.Equal(got, data) {
				t.Errorf("size %d: the resumed download differs", size)
			}
		}
		_, err := read(0, false)
		must.Code(t, err, fault.StoreUnavailable)
		if errors.Is(err, io.ErrUnexpectedEOF) {
			t.Error("a cut download looks like a short document")
		}
	}
}
