// Package testrig gives tests real servers and the project's real programs.
//
// Start with [Redis], [S3] or [Program]. Each server is the test's own, listens on loopback,
// and ends with the test.
package testrig

import (
	"crypto/rand"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"testing"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/s3"
	"github.com/signmill/signmill/internal/testkit/must"
)

// RedisServer is a running Redis, at Addr.
type RedisServer struct {
	*servers.Process
	spec servers.Redis
}

// Redis starts a Redis server, with any further options of redis-server.
func Redis(t testing.TB, args ...string) *RedisServer {
	t.Helper()
	r := &RedisServer{spec: servers.Redis{Dir: t.TempDir(), Args: args}}
	r.Start(t)
	return r
}

// RedisNode starts a Redis server that can join a Cluster, and has no slots yet. Its bus is 10,000
// ports above its own, since Redis 6.2 has no setting for that.
func RedisNode(t testing.TB, args ...string) *RedisServer {
	t.Helper()
	r := &RedisServer{spec: servers.Redis{Dir: t.TempDir(), Args: append([]string{"--cluster-enabled", "yes"}, args...)}}
	for {
		r.spec.Addr = must.Get(servers.FreeAddr())
		bus := int(netip.MustParseAddrPort(r.spec.Addr).Port()) + 10000
		if _, err := servers.Vacant(fmt.Sprintf("127.0.0.1:%d", bus)); err == nil {
			r.Start(t)
			return r
		}
	}
}

// Start starts the server again after Stop or Kill, with its data and address.
func (r *RedisServer) Start(t testing.TB) {
	t.Helper()
	p, err := servers.StartRedis(t.Context(), r.spec)
	must.Succeed(t, err)
	t.Cleanup(p.Kill)
	r.Process, r.spec.Addr = p, p.Addr
}

// S3Server is a running S3 server.
type S3Server struct {
	*servers.Process
	Config store.S3Config // with the credentials
	Store  *s3.Store
	spec   servers.S3
}

// S3 starts an S3 server that has the buckets "documents" and "audit".
func S3(t testing.TB) *S3Server {
	t.Helper()
	s := &S3Server{spec: servers.S3{Dir: t.TempDir(), AccessKey: "test", SecretKey: rand.Text(), Program: Program(t, servers.S3Program)}}
	s.Start(t)
	s.Config = store.S3Config{Endpoint: "http://" + s.Addr, Region: servers.S3Region, AccessKey: s.spec.AccessKey, SecretKey: s.spec.SecretKey}
	s.Store = Connect(t, s.Config)
	must.Succeed(t, s.Store.MakeBucket(t.Context(), "documents"))
	must.Succeed(t, s.Store.MakeBucket(t.Context(), "audit"))
	return s
}

// Start starts the server again after Stop or Kill, with its data and address.
func (s *S3Server) Start(t testing.TB) {
	t.Helper()
	p, err := servers.StartS3(t.Context(), s.spec)
	must.Succeed(t, err)
	t.Cleanup(p.Kill)
	s.Process, s.spec.Addr = p, p.Addr
}

// Env returns the variables that lead a program to this server, and to no metadata service.
func (s *S3Server) Env() []string {
	return []string{
		"AWS_ENDPOINT_URL=" + s.Config.Endpoint, "AWS_ENDPOINT_URL_S3=", "AWS_REGION=" + s.Config.Region,
		"AWS_ACCESS_KEY_ID=" + s.Config.AccessKey, "AWS_SECRET_ACCESS_KEY=" + s.Config.SecretKey, "AWS_SESSION_TOKEN=",
		"AWS_EC2_METADATA_DISABLED=true",
	}
}

// Proxy returns a config whose requests go to handle, which may pass them on to the server.
func (s *S3Server) Proxy(t testing.TB, handle func(w http.ResponseWriter, r *http.Request, server http.Handler)) store.S3Config {
	server := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: s.Addr})
	server.Transport = &http.Transport{DisableCompression: true}
	server.ErrorLog = log.New(io.Discard, "", 0)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handle(w, r, server) }))
	t.Cleanup(func() {
		proxy.CloseClientConnections()
		proxy.Close()
	})
	config := s.Config
	config.Endpoint = proxy.URL
	return config
}

// Client returns a plain client, for what a test does as somebody other than Signmill.
func (s *S3Server) Client(t testing.TB) *minio.Client {
	t.Helper()
	client, err := minio.New(s.Addr, &minio.Options{Creds: credentials.NewStaticV4(s.Config.AccessKey, s.Config.SecretKey, "")})
	must.Succeed(t, err)
	return client
}

// Connect returns the store of a config.
func Connect(t testing.TB, config store.S3Config) *s3.Store {
	t.Helper()
	s, err := s3.New(config)
	must.Succeed(t, err)
	return s
}
