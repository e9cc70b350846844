package s3_test

import (
	"io"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

func TestStoreCopiesAnUnchangedStart(t *testing.T) {
	t.Parallel()
	server, ctx := testrig.S3(t), t.Context()
	answer := func(status int) func(http.ResponseWriter, *http.Request, http.Handler) {
		return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(status) }
	}
	for name, c := range map[string]struct {
		size, added int
		copying     func(http.ResponseWriter, *http.Request, http.Handler)
		sendsAll    bool
	}{
		"too small for a part": {size: 5<<20 - 1, added: 100, sendsAll: true},
		"nothing added":        {size: 5 << 20},
		"much added":           {size: 5 << 20, added: storetest.Large},
		"two parts":            {size: 37<<20 + 1, added: 100},
		"a store that refuses": {size: storetest.Large, added: 100, copying: answer(http.StatusNotImplemented), sendsAll: true},
		"a store that fails":   {size: storetest.Large, added: 100, copying: answer(http.StatusInternalServerError), sendsAll: true},
		"a store that ignores": {size: storetest.Large, added: 100, copying: answer(http.StatusOK), sendsAll: true},
	} {
		var sent atomic.Int64
		s := intercept(t, server, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Method == http.MethodPut {
				sent.Add(r.ContentLength)
			}
			if c.copying != nil && r.Header.Get("X-Amz-Copy-Source") != "" {
				c.copying(w, r, next)
			} else {
				next.ServeHTTP(w, r)
			}
		})
		data, from := storetest.Noise(c.size+c.added), doc(name+" ü+%.in")
		must.Succeed(t, storetest.Write(ctx, server.Store, from, data[:c.size], store.CreateOptions{}))
		source := must.Get(s.Stat(ctx, from))
		must.Succeed(t, storetest.Write(ctx, s, doc(name), data, store.CreateOptions{StartsWith: &source}))
		storetest.WantObject(t, server.Store, doc(name), data)
		want := c.added + c.size%2*(c.size/(32<<20)) // what two equal parts leave over is sent
		if c.sendsAll {
			want += c.size
		}
		if sent.Load() != int64(want) {
			t.Errorf("%s: sent %d bytes, want %d", name, sent.Load(), want)
		}
	}
	wantUploads(t, server.Store, 0)
}

func TestCopyOfAReplacedSourceIsRefused(t *testing.T) {
	server, ctx, data := testrig.S3(t), t.Context(), storetest.Noise(storetest.Large)
	s := server.Store
	heedless := intercept(t, server, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Header.Get("X-Amz-Copy-Source") == "" {
			next.ServeHTTP(w, r)
			return
		}
		_, _ = io.WriteString(w, "<CopyPartResult><ETag>1</ETag></CopyPartResult>")
	})
	must.Succeed(t, s.Put(ctx, doc("in"), data, store.CreateOptions{}))
	source := must.Get(s.Stat(ctx, doc("in")))
	opts := store.CreateOptions{StartsWith: &source}
	must.Code(t, storetest.Write(ctx, s, doc("out"), data[:100], opts), fault.Internal)
	earlier := source
	earlier.Modified = source.Modified.Add(-time.Second)
	must.Code(t, storetest.Write(ctx, s, doc("out"), data, store.CreateOptions{StartsWith: &earlier}), fault.StoreUnavailable)
	must.Succeed(t, s.Put(ctx, doc("in"), make([]byte, storetest.Large), store.CreateOptions{Overwrite: true}))
	must.Code(t, storetest.Write(ctx, s, doc("out"), data, opts), fault.SourceChanged)
	must.Code(t, storetest.Write(ctx, heedless, doc("out"), data, opts), fault.SourceChanged)
	_, err := s.Stat(ctx, doc("out"))
	must.Code(t, err, fault.SourceNotFound)
	wantUploads(t, s, 0)
}
