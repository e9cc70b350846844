package s3

import (
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/roots"
	"github.com/signmill/signmill/internal/store"
)

const writeSize = 256 << 10

func newTransport(c store.S3Config, secure bool) (http.RoundTripper, error) {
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
			return idleTimeoutConn{conn, timeout, pool}, nil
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
	return headerFilter{transport}, nil
}

// bareIfMatch is the key of a context's value: an ETag to send in If-Match without quotes.
type bareIfMatch struct{}

// headerFilter makes the changes to requests and responses that minio-go has no options for.
type headerFilter struct{ next http.RoundTripper }

func (f headerFilter) RoundTrip(request *http.Request) (*http.Response, error) {
	// The request is signed already. Only x-amz headers must be covered by the signature.
	if etag, ok := request.Context().Value(bareIfMatch{}).(string); ok {
		request = request.Clone(request.Context())
		request.Header.Set("If-Match", etag)
	}
	response, err := f.next.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	// minio-go refuses an object if it cannot parse one of these, and Signmill reads none of them.
	// "Expires: 0" is common, and valid by RFC 9111, section 5.3.
	for _, name := range []string{"Expires", "X-Amz-Restore", "X-Amz-Tagging", "X-Amz-Tagging-Count", "X-Minio-Source-Mtime"} {
		response.Header.Del(name)
	}
	return response, nil
}

// idleTimeoutConn gives up on a silent peer. A limit on the whole request would cut off large objects.
type idleTimeoutConn struct {
	net.Conn
	timeout time.Duration
	buffers *store.Buffers
}

func (c idleTimeoutConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout)) // if the connection is closed, Read says so
	return c.Conn.Read(p)
}

// ReadFrom sends a request's body in fewer and larger writes than net/http would.
func (c idleTimeoutConn) ReadFrom(body io.Reader) (int64, error) {
	buffer := c.buffers.Get(writeSize)
	defer c.buffers.Put(buffer)
	return io.CopyBuffer(struct{ io.Writer }{c}, body, buffer[:writeSize])
}

func (c idleTimeoutConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.timeout))
	return c.Conn.Write(p)
}
