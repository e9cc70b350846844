package remote

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/roots"
)

const (
	defaultTimeout = 30 * time.Second
	maxAnswer      = 8 << 20 // Vault lists every version of a key
)

// Client makes a service's HTTP calls. Its errors have a code and hold no secret.
type Client struct {
	Service string       // names the service in messages
	HTTP    *http.Client // with the token's timeout and TLS settings

	ctx  context.Context
	stop context.CancelFunc
}

// NewClient reads the token's TLS files. It does not call the service.
func NewClient(service string, settings *config.Token) (*Client, error) {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxIdleConnsPerHost = cmp.Or(settings.Sessions, defaultCalls)
	transport.TLSClientConfig = &tls.Config{MinVersion: tls.VersionTLS12}
	if settings.TLSRoots != "" {
		pool, err := roots.SystemAnd(settings.TLSRoots)
		if err != nil {
			return nil, fault.New(fault.InvalidConfig, "tls_roots: %w", err)
		}
		transport.TLSClientConfig.RootCAs = pool
	}
	if settings.ClientCertificate != "" {
		pair, err := tls.LoadX509KeyPair(settings.ClientCertificate, cmp.Or(settings.ClientKey, settings.ClientCertificate))
		if err != nil {
			return nil, fault.New(fault.InvalidConfig, "client_certificate: %w", err)
		}
		transport.TLSClientConfig.Certificates = []tls.Certificate{pair}
	}
	c := &Client{Service: service, HTTP: &http.Client{
		Transport: transport,
		Timeout:   cmp.Or(settings.Timeout, defaultTimeout),
		// A redirect would take a PIN or a Vault token to an address that the config does not name.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	c.ctx, c.stop = context.WithCancel(context.Background())
	return c, nil
}

// Context lasts until the client is closed. It is for work that belongs to no one job.
func (c *Client) Context() context.Context { return c.ctx }

// Close ends the client's context and its idle connections.
func (c *Client) Close() {
	c.stop()
	c.HTTP.CloseIdleConnections()
}

// Request is one call.
type Request struct {
	URL     string
	Header  http.Header
	Body    any      // posted as JSON, or as a form if it is url.Values; without it the call is a GET
	Secrets []string // all that the request holds; they are removed from whatever the service answers

	// Prepare, if set, gets the finished request, for a scheme that signs it.
	Prepare func(request *http.Request, body []byte) error
}

// Do makes a call and decodes its JSON answer, unless answer is nil. For a status other than
// 2xx, the error has a [*Refusal] in its chain.
func (c *Client) Do(ctx context.Context, r Request, answer any) error {
	request, err := r.build(ctx)
	if err != nil {
		return fault.New(fault.InvalidConfig, "%s: %s", c.Service, Redact(err.Error(), r.Secrets...))
	}
	response, err := c.HTTP.Do(request)
	if err != nil {
		return c.unreachable(request, err, r.Secrets)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer))
	if err != nil {
		return c.unreachable(request, err, r.Secrets)
	}
	if response.StatusCode/100 != 2 {
		return c.explain(readRefusal(response, body, r.Secrets))
	}
	if answer != nil && json.Unmarshal(body, answer) != nil { // its error could quote a token
		return c.Malformed("it is not the JSON of this API")
	}
	return nil
}

func (r Request) build(ctx context.Context) (request *http.Request, err error) {
	method, contentType := http.MethodPost, "application/json"
	var body []byte
	switch content := r.Body.(type) {
	case nil:
		method = http.MethodGet
	case url.Values:
		contentType = "application/x-www-form-urlencoded"
		body = []byte(content.Encode())
	default:
		body, err = json.Marshal(content)
		if err != nil {
			return nil, err
		}
	}
	request, err = http.NewRequestWithContext(ctx, method, r.URL, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("User-Agent", "signmill")
	if r.Body != nil {
		request.Header.Set("Content-Type", contentType)
	}
	for name := range r.Header {
		request.Header.Set(name, r.Header[name][0])
	}
	if r.Prepare != nil {
		err = r.Prepare(request, body)
	}
	return request, err
}

func (c *Client) unreachable(request *http.Request, err error, secrets []string) error {
	if inner, ok := errors.AsType[*url.Error](err); ok {
		err = inner.Err
	}
	return fault.New(fault.TokenUnavailable, "%s at %s does not answer: %s", c.Service, request.URL.Host, Redact(err.Error(), secrets...)).
		WithHint("check the token's endpoint and tls_roots, the network, and the service's status")
}

// Malformed is the error for an answer that breaks the API's rules. It counts as an outage, since
// the usual cause is a proxy or a maintenance page.
func (c *Client) Malformed(reason string) error {
	return fault.New(fault.TokenUnavailable, "%s gave an answer that cannot be used: %s", c.Service, reason).
		WithHint("check the token's endpoint, and any proxy in between")
}

// WrongKey is the error for a signature by another key than the pinned one.
func (c *Client) WrongKey(pinned string) error {
	return fault.New(fault.BadTokenSignature, "%s did not sign with %s, as it was asked to", c.Service, pinned).
		WithHint("check the token's endpoint, and any proxy in between")
}

// NoCredentials is the error for a cloud's credential chain that gave none. The reason must
// already be free of secrets.
func (c *Client) NoCredentials(reason, hint string) error {
	return fault.New(fault.TokenUnavailable, "no credentials for %s: %s", c.Service, reason).WithHint("%s", hint)
}
