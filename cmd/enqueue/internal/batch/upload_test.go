package batch

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

func TestNewFilesAreSentWithoutALook(t *testing.T) {
	var looks, writes atomic.Int64
	run := Run{Store: testrig.Connect(t, testrig.S3(t).Proxy(t, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if strings.HasSuffix(r.URL.Path, ".txt") && r.Method == http.MethodHead {
			looks.Add(1)
		}
		if strings.HasSuffix(r.URL.Path, ".txt") && r.Method == http.MethodPut {
			writes.Add(1)
		}
		server.ServeHTTP(w, r)
	}))}
	local := filepath.Join(t.TempDir(), "a.txt")
	must.Succeed(t, os.WriteFile(local, []byte("a"), 0o600))
	sum, err := copyFile(io.Discard, local)
	must.Succeed(t, err)

	// The second pass sends one file in vain, and from then on looks first.
	for pass, want := range []struct{ looks, writes int64 }{{8, 30}, {30, 1}} {
		for i := range 30 {
			ref := store.Ref{Bucket: "documents", Key: fmt.Sprintf("uploads/%d.txt", i)}
			etag, err := run.uploadFile(t.Context(), ref, local, sum)
			if err != nil || etag == "" {
				t.Fatalf("%s gives %q, %v", ref, etag, err)
			}
		}
		if looked, wrote := looks.Swap(0), writes.Swap(0); looked != want.looks || wrote != want.writes {
			t.Errorf("pass %d made %d looks and %d writes", pass, looked, wrote)
		}
	}
}
