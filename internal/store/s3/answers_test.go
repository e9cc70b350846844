package s3_test

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/s3"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

// mock returns the config of a server that has every bucket, and leaves all else to handle.
func mock(t *testing.T, handle http.HandlerFunc) store.S3Config {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !isBucketHead(r) {
			handle(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return store.S3Config{Endpoint: server.URL, Region: "us-east-1", AccessKey: "a", SecretKey: "b"}
}

func TestOddHeaders(t *testing.T) {
	for header, want := range map[[2]string]fault.Code{
		{"Expires", "0"}:               "",
		{"Expires", "-1"}:              "",
		{"X-Amz-Restore", "what"}:      "",
		{"X-Amz-Tagging-Count", "one"}: "",
		{"Last-Modified", "yesterday"}: fault.BadStoreAnswer,
	} {
		s := testrig.Connect(t, mock(t, func(w http.ResponseWriter, _ *http.Request) {
			maps.Copy(w.Header(), http.Header{"Last-Modified": {"Mon, 02 Jan 2006 15:04:05 GMT"}, "Etag": {`"1"`}, "Content-Length": {"1"}})
			w.Header().Set(header[0], header[1])
			_, _ = io.WriteString(w, "x")
		}))
		_, statErr := s.Stat(t.Context(), doc("a"))
		_, getErr := s.Get(t.Context(), doc("a"))
		if fault.CodeOf(statErr) != want || fault.CodeOf(getErr) != want {
			t.Errorf("%s: got %v and %v, want %q", header, statErr, getErr, want)
		}
	}
	if fault.BadStoreAnswer.Class() == fault.Outage {
		t.Error("a job would wait for ever")
	}
}

func listKeys(t *testing.T, s *s3.Store, after string) (keys []string, err error) {
	for object, err := range s.List(t.Context(), doc(""), after) {
		if err != nil {
			return keys, err
		}
		keys = append(keys, object.Ref.Key)
	}
	return keys, nil
}

func TestEveryListingEnds(t *testing.T) {
	t.Parallel()
	page := func(next string, keys ...string) string {
		text := fmt.Sprintf("<ListBucketResult><IsTruncated>%t</IsTruncated><NextContinuationToken>%s</NextContinuationToken>", next != "", next)
		for _, key := range keys {
			text += "<Contents><Key>" + key + "</Key><Size>1</Size></Contents>"
		}
		return text + "</ListBucketResult>"
	}
	for name, c := range map[string]struct {
		pages map[string]string // by continuation token
		want  []string
		code  fault.Code
	}{
		"repeats start-after":   {pages: map[string]string{"": page("1", "a", "b"), "1": page("", "b", "c")}, want: []string{"b", "c"}},
		"has an empty page":     {pages: map[string]string{"": page("1"), "1": page("", "b")}, want: []string{"b"}},
		"stays on its start":    {pages: map[string]string{"": page("1", "a"), "1": page("1", "a")}, code: fault.BadStoreAnswer},
		"stays empty":           {pages: map[string]string{"": page("1"), "1": page("1")}, code: fault.BadStoreAnswer},
		"goes round":            {pages: map[string]string{"": page("1", "b", "c"), "1": page("2", "d"), "2": page("1", "c")}, code: fault.BadStoreAnswer},
		"is a page of a portal": {pages: map[string]string{"": "<html><p>Sign in</html>"}, code: fault.BadStoreAnswer},
	} {
		s := testrig.Connect(t, mock(t, func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.WriteString(w, c.pages[r.URL.Query().Get("continuation-token")])
		}))
		keys, err := listKeys(t, s, "a")
		if fault.CodeOf(err) != c.code || err == nil && !slices.Equal(keys, c.want) {
			t.Errorf("a listing that %s gives %q and %v", name, keys, err)
		}
	}

	s := testrig.Connect(t, mock(t, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "<ListMultipartUploadsResult><IsTruncated>true</IsTruncated></ListMultipartUploadsResult>")
	}))
	_, err := s.AbortUploads(t.Context(), doc(""))
	must.Code(t, err, fault.BadStoreAnswer)
}

func TestBucketsInSeveralRegions(t *testing.T) {
	regions := map[string]string{"frankfurt": "eu-central-1", "ohio": "us-east-2"}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		region := regions[strings.Split(r.URL.Path, "/")[1]]
		if !strings.Contains(r.Header.Get("Authorization"), "/"+region+"/s3/") {
			w.Header().Set("X-Amz-Bucket-Region", region)
			w.WriteHeader(http.StatusMovedPermanently)
			return
		}
		_, _ = io.WriteString(w, "<ListBucketResult></ListBucketResult>")
	}))
	defer server.Close()
	s := testrig.Connect(t, store.S3Config{Endpoint: server.URL, Region: "eu-central-1", AccessKey: "a", SecretKey: "b"})
	for bucket, region := range regions {
		for _, err := range s.List(t.Context(), store.Ref{Bucket: bucket}, "") {
			t.Error(err)
		}
		if url := must.Get(s.PresignGet(t.Context(), store.Ref{Bucket: bucket, Key: "a"}, 1e9)); !strings.Contains(url, region) {
			t.Errorf("%s is not signed for %s", url, region)
		}
	}
}
