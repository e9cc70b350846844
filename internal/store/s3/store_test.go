package s3_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/s3"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

func doc(key string) store.Ref { return store.Ref{Bucket: "documents", Key: key} }

func isBucketHead(r *http.Request) bool {
	return r.Method == http.MethodHead && !strings.Contains(strings.Trim(r.URL.Path, "/"), "/")
}

// isSetUp reports whether a request is one of those that a store makes once for each bucket.
func isSetUp(r *http.Request) bool {
	return isBucketHead(r) || strings.Contains(r.URL.Path, store.ReservedPrefix)
}

// intercept returns a store whose requests go to handle, except those that set it up.
func intercept(t *testing.T, server *testrig.S3Server, handle func(http.ResponseWriter, *http.Request, http.Handler)) *s3.Store {
	return testrig.Connect(t, server.Proxy(t, func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if isSetUp(r) {
			next.ServeHTTP(w, r)
		} else {
			handle(w, r, next)
		}
	}))
}

func TestSuite(t *testing.T) {
	t.Parallel()
	storetest.Run(t, testrig.S3(t).Store, doc(""))
}

func TestFolderMarkersAreNotListed(t *testing.T) {
	s := testrig.S3(t).Store
	must.Succeed(t, s.Put(t.Context(), doc("in/folder/"), nil, store.CreateOptions{}))
	for object := range s.List(t.Context(), doc("in/"), "") {
		t.Errorf("listed %v", object)
	}
}

func TestErrorCodes(t *testing.T) {
	t.Parallel()
	server, ctx := testrig.S3(t), t.Context()
	each := func(s *s3.Store, ref store.Ref, code fault.Code) {
		t.Helper()
		_, err := s.Stat(ctx, ref)
		must.Code(t, err, code)
		_, err = s.Open(ctx, ref, "")
		must.Code(t, err, code)
		if code != fault.SourceNotFound {
			must.Code(t, s.Put(ctx, ref, []byte("x"), store.CreateOptions{}), code)
		}
	}
	each(server.Store, doc("absent"), fault.SourceNotFound)
	each(server.Store, store.Ref{Bucket: "absent", Key: "a"}, fault.BucketNotFound)
	for _, key := range []string{"", "\xff", strings.Repeat("x/", 513)} {
		must.Code(t, server.Store.Put(ctx, doc(key), nil, store.CreateOptions{}), fault.InvalidRequest)
		must.Code(t, storetest.Write(ctx, server.Store, doc(key), []byte("x"), store.CreateOptions{}), fault.InvalidRequest)
	}
	wrong := server.Config
	wrong.SecretKey = "wrong"
	each(testrig.Connect(t, wrong), doc("a"), fault.AccessDenied)
	each(testrig.Connect(t, server.Proxy(t, func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) })),
		doc("a"), fault.StoreUnavailable)
	must.Succeed(t, server.Store.MakeBucket(ctx, "documents"))
	must.Succeed(t, server.Store.Delete(ctx, doc("absent")))
}

func TestEnvironment(t *testing.T) {
	server := testrig.S3(t)
	for _, variable := range append(server.Env(), "AWS_SHARED_CREDENTIALS_FILE="+filepath.Join(t.TempDir(), "none"), "HOME="+t.TempDir(),
		"AWS_WEB_IDENTITY_TOKEN_FILE=", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=", "AWS_CONTAINER_CREDENTIALS_FULL_URI=") {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	must.Succeed(t, testrig.Connect(t, store.S3Config{}).Check(t.Context(), store.Ref{Bucket: "audit"}))

	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	err := testrig.Connect(t, store.S3Config{}).Check(t.Context(), store.Ref{Bucket: "audit"})
	must.Code(t, err, fault.AccessDenied)
	if !strings.Contains(err.Error(), "no S3 credentials") {
		t.Error(err)
	}
}

func TestBadConfig(t *testing.T) {
	for _, config := range []store.S3Config{
		{Endpoint: "127.0.0.1:9000"}, {Endpoint: "s3://bucket"}, {Endpoint: "http://127.0.0.1/bucket"}, {Endpoint: "http://me:secret@127.0.0.1"},
		{CAFile: "absent.pem"}, {CAFile: "store.go"}, {Timeout: -1},
		{PublicEndpoint: "files.example.com"}, {Encryption: "aes"}, {KMSKey: "alias/unused"},
	} {
		_, err := s3.New(config)
		must.Code(t, err, fault.InvalidConfig)
		if strings.Contains(err.Error(), "secret") {
			t.Error(err)
		}
	}
}

func TestPrivateCA(t *testing.T) {
	t.Parallel()
	server := httptest.NewTLSServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer server.Close()
	config := store.S3Config{Endpoint: server.URL, AccessKey: "a", SecretKey: "b"}
	if err := testrig.Connect(t, config).Check(t.Context(), store.Ref{Bucket: "audit"}); err == nil || !strings.Contains(fault.From(err).Hint, "ca_file") {
		t.Errorf("an unknown CA gives %v", err)
	}
	config.CAFile = filepath.Join(t.TempDir(), "ca.pem")
	must.Succeed(t, os.WriteFile(config.CAFile, testpki.PEM(server.Certificate()), 0o600))
	must.Succeed(t, testrig.Connect(t, config).Check(t.Context(), store.Ref{Bucket: "audit"}))
}

func TestPresignedURLs(t *testing.T) {
	s, ref := testrig.S3(t).Store, doc("a b+c.txt")
	upload, err := s.PresignPut(t.Context(), ref, time.Minute)
	must.Succeed(t, err)
	request, _ := http.NewRequest(http.MethodPut, upload, strings.NewReader("hello"))
	response, err := http.DefaultClient.Do(request)
	must.Succeed(t, err)
	response.Body.Close()
	download, err := s.PresignGet(t.Context(), ref, time.Minute)
	must.Succeed(t, err)
	response, err = http.Get(download)
	must.Succeed(t, err)
	defer response.Body.Close()
	if got, _ := io.ReadAll(response.Body); string(got) != "hello" {
		t.Errorf("got %q", got)
	}
}

func TestProbeCreateOnly(t *testing.T) {
	server := testrig.S3(t)
	must.Succeed(t, server.Store.Probe(t.Context(), doc("log")))
	for object := range server.Store.List(t.Context(), doc(""), "") {
		t.Errorf("the probe left %v", object)
	}
	careless := server.Proxy(t, func(w http.ResponseWriter, r *http.Request, _ http.Handler) { _, _ = io.Copy(io.Discard, r.Body) })
	must.Code(t, testrig.Connect(t, careless).Probe(t.Context(), doc("")), fault.InvalidConfig)
}
