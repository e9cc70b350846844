package s3

import (
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/roots"
	"github.com/signmill/signmill/internal/store"
)

// attempts is how often a request is tried. Longer outages are for the queue to wait out.
const attempts = 3

const writeSize = 256 << 10

// New checks the config and returns a store. It makes no request.
func New(c store.S3Config) (*Store, error) {
	address := cmp.Or(c.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
	region := cmp.Or(c.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))
	endpoint, err := url.Parse(cmp.Or(address, "https://s3.amazonaws.com"))
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.Host == "" ||
		endpoint.User != nil || strings.Trim(endpoint.Path, "/") != "" {
		// The value is not repeated, because a wrong one may hold a password.
		return nil, fault.New(fault.InvalidConfig, "the S3 endpoint is not a URL of a scheme and a host alone").
			WithHint("write it as https://s3.example.com or http://127.0.0.1:9000, with no bucket or password")
	}
	if region == "" && !strings.Contains(endpoint.Host, ".amazonaws.") {
		region = "us-east-1" // without one, every bucket costs a look-up
	}
	transport, err := newTransport(c, endpoint.Scheme == "https")
	if err != nil {
		return nil, err
	}
	distance := &distanceMeter{next: transport}
	opts := &minio.Options{Creds: newCredentials(c), Secure: endpoint.Scheme == "https", Transport: distance, Region: region, MaxRetries: attempts}
	if c.PathStyle {
		opts.BucketLookup = minio.BucketLookupPath
	}
	core, err := minio.NewCore(endpoint.Host, opts)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "the S3 endpoint: %w", err)
	}
	loopback := endpoint.Hostname() == "localhost" || net.ParseIP(endpoint.Hostname()).IsLoopback()
	return &Store{core: core, distance: distance, signPayloads: !opts.Secure && !loopback}, nil
}

func newTransport(c store.S3Config, secure bool) (*http.Transport, error) {
	if c.Timeout < 0 {
		return nil, fault.New(fault.InvalidConfig, "the S3 timeout %s is negative", c.Timeout)
	}
	timeout := cmp.Or(c.Timeout, time.Minute)
	dialer := net.Dialer{Timeout: min(timeout, 10*time.Second)}
	pool := new(store.Buffers)
	transport := &http.Transport{
		Proxy: http.ProxyFromEnvironment,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return impatientConn{conn, timeout, pool}, nil
		},
		MaxIdleConnsPerHost: 512,
		IdleConnTimeout:     timeout / 2,
		DisableCompression:  true, // an object stored with Content-Encoding: gzip must arrive as stored
	}
	if file := cmp.Or(c.CAFile, os.Getenv("AWS_CA_BUNDLE")); file != "" && secure {
		trusted, err := roots.SystemAnd(file)
		if err != nil {
			return nil, fault.New(fault.InvalidConfig, "the S3 ca_file: %w", err).WithHint("give the CA's certificate as PEM or DER")
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: trusted}
	}
	return transport, nil
}

// impatientConn gives up on a silent peer. A limit on the whole request would cut off large objects.
type impatientConn struct {
	net.Conn
	timeout time.Duration
	buffers *store.Buffers
}

func (c impatientConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout)) // if the connection is closed, Read says so
	return c.Conn.Read(p)
}

// ReadFrom sends a request's body in fewer and larger writes than net/http would.
func (c impatientConn) ReadFrom(body io.Reader) (int64, error) {
	buffer := c.buffers.Get(writeSize)
	defer c.buffers.Put(buffer)
	return io.CopyBuffer(struct{ io.Writer }{c}, body, buffer[:writeSize])
}

func (c impatientConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout))
	return c.Conn.Write(p)
}
