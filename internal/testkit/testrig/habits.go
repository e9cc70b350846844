package testrig

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/signmill/signmill/internal/store"
)

// A Habit is one way in which another S3 service differs from the test's server. It changes a
// request, and returns the status to refuse it with, or 0 to pass it on.
type Habit func(*http.Request) (status int)

// Imitate returns a config whose requests meet these habits on their way to the server.
func (s *S3Server) Imitate(t testing.TB, habits ...Habit) store.S3Config {
	return s.Proxy(t, func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		for _, habit := range habits {
			if status := habit(r); status != 0 {
				_, _ = io.Copy(io.Discard, r.Body)
				w.WriteHeader(status)
				return
			}
		}
		server.ServeHTTP(w, s.SignAgain(r))
	})
}

// SignAgain returns a request that the server accepts although a proxy has changed it.
func (s *S3Server) SignAgain(r *http.Request) *http.Request {
	r.Header.Del("Authorization")
	r.URL.Host = r.Host
	return signer.SignV4(*r, s.Config.AccessKey, s.Config.SecretKey, "", s.Config.Region)
}

// Ceph returns the habits of Ceph RGW 16 on a bucket without versions.
func Ceph() []Habit { return []Habit{wantsBareETags, ignoresConditionsOnCompletion, IgnoresCRC} }

func wantsBareETags(r *http.Request) int {
	if r.Method == http.MethodPut && strings.HasPrefix(r.Header.Get("If-Match"), `"`) {
		return http.StatusPreconditionFailed
	}
	return 0
}

func ignoresConditionsOnCompletion(r *http.Request) int {
	if r.Method == http.MethodPost {
		return IgnoresConditions(r)
	}
	return 0
}

// IgnoresCRC is a habit of Ceph.
func IgnoresCRC(r *http.Request) int {
	r.Header.Del("X-Amz-Checksum-Crc32c")
	r.Header.Del("X-Amz-Checksum-Algorithm")
	return 0
}

// IgnoresConditions is the habit of Garage, and of Ceph on a bucket with versions.
func IgnoresConditions(r *http.Request) int {
	if isWrite(r) {
		r.Header.Del("If-None-Match")
		r.Header.Del("If-Match")
	}
	return 0
}

// RefusesConditions is the documented habit of Backblaze B2 and Alibaba OSS.
func RefusesConditions(r *http.Request) int {
	if isWrite(r) && r.Header.Get("If-None-Match")+r.Header.Get("If-Match") != "" {
		return http.StatusNotImplemented
	}
	return 0
}

func isWrite(r *http.Request) bool { return r.Method == http.MethodPut || r.Method == http.MethodPost }

// WantsEqualParts returns the documented habit of Cloudflare R2: all parts of an upload but the
// last have one size, and the last is no larger.
func WantsEqualParts() Habit {
	var mu sync.Mutex
	uploads := map[string]map[int]int64{} // the sizes of the parts, by number
	return func(r *http.Request) int {
		mu.Lock()
		defer mu.Unlock()
		id := r.URL.Query().Get("uploadId")
		if number, err := strconv.Atoi(r.URL.Query().Get("partNumber")); err == nil {
			if uploads[id] == nil {
				uploads[id] = map[int]int64{}
			}
			uploads[id][number] = partSize(r)
			return 0
		}
		sizes := uploads[id]
		for number, size := range sizes {
			if r.Method == http.MethodPost && (size > sizes[1] || size < sizes[1] && number < len(sizes)) {
				return http.StatusBadRequest
			}
		}
		return 0
	}
}

func partSize(r *http.Request) int64 {
	span, copied := strings.CutPrefix(r.Header.Get("X-Amz-Copy-Source-Range"), "bytes=")
	if !copied {
		return r.ContentLength
	}
	first, last, _ := strings.Cut(span, "-")
	start, _ := strconv.ParseInt(first, 10, 64) // the server refuses a range that is not one
	end, _ := strconv.ParseInt(last, 10, 64)
	return end - start + 1
}
