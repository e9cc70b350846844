// Package client uses Signmill through its HTTP API. It needs only an address and an API token, and
// links nothing but the standard library and package fault.
//
// Start with [New], then [Client.Sign] for one document at hand. For objects in the store, use
// [Client.Submit] or [Client.SubmitBatch].
//
// A request is sent again while the API is unreachable, has an outage or limits the tenant's rate,
// for up to [Client.Patience]. That never does work twice. Any other refusal is an [*Error].
package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
)

// Error is a failure with a stable code, such as "quota_exceeded". Package fault lists the codes.
type Error = fault.Error

// Client calls one API with one token. It is safe for concurrent use, once its fields are set.
type Client struct {
	// HTTP sends the requests. Replace it for private roots, or for a client certificate.
	HTTP *http.Client

	// Patience is how long one request is sent again before its error is returned. It is a minute
	// by default.
	Patience time.Duration

	address, token string
}

// New returns a client, and makes no request. An empty address or token stands for the
// environment's SIGNMILL_API or SIGNMILL_TOKEN.
func New(address, token string) (*Client, error) {
	address = cmp.Or(address, os.Getenv("SIGNMILL_API"))
	parsed, err := url.Parse(address)
	if err != nil || parsed.Host == "" || parsed.Scheme != "https" && parsed.Scheme != "http" || parsed.RawQuery != "" || parsed.User != nil {
		return nil, fault.New(fault.InvalidConfig, "the API's address is missing, or is not a plain http:// or https:// URL").
			WithHint("write it like https://signmill.example.com")
	}
	token = strings.TrimSpace(cmp.Or(token, os.Getenv("SIGNMILL_TOKEN")))
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, fault.New(fault.InvalidConfig, "the API token has a space or another character that no token has").WithHint("copy it again")
	}
	// A redirect would turn a POST into a GET.
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Client{HTTP: &http.Client{CheckRedirect: noRedirects}, Patience: time.Minute, address: strings.TrimSuffix(address, "/"), token: token}, nil
}

// request is one call, which can be sent several times.
type request struct {
	method, path string
	query        url.Values
	body         io.ReadSeeker
	contentType  string
	key          string // for the header Idempotency-Key
}

func get(path string, query url.Values) request {
	return request{method: http.MethodGet, path: path, query: query}
}

func post(path string, query url.Values) request {
	return request{method: http.MethodPost, path: path, query: query}
}

// submit posts work as JSON, under a key of its own so that sending it again has no second effect.
func (c *Client) submit(ctx context.Context, path string, work any) (id string, err error) {
	body, err := json.Marshal(work)
	if err != nil {
		return "", fault.New(fault.InvalidRequest, "%w", err)
	}
	r := request{method: http.MethodPost, path: path, body: bytes.NewReader(body), contentType: "application/json", key: rand.Text()}
	accepted, err := call[struct{ ID string }](ctx, c, r)
	return accepted.ID, err
}

// call returns the JSON value that a request is answered with.
func call[T any](ctx context.Context, c *Client, r request) (value T, err error) {
	body, err := c.open(ctx, r)
	if err != nil {
		return value, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&value); err != nil {
		return value, c.unavailable(ctx, err)
	}
	return value, nil
}

// open sends a request until it is answered or refused for good, and returns the answer's body.
func (c *Client) open(ctx context.Context, r request) (io.ReadCloser, error) {
	var failingSince time.Time
	for backoff := 250 * time.Millisecond; ; backoff = min(2*backoff, 10*time.Second) {
		body, wait, err := c.send(ctx, r)
		code := fault.CodeOf(err)
		if err == nil || ctx.Err() != nil || code.Class() != fault.Outage && code != fault.RateLimited {
			return body, err
		}
		if failingSince.IsZero() {
			failingSince = time.Now()
		}
		wait = max(wait, backoff)
		if time.Since(failingSince)+wait > c.Patience {
			return nil, err
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(wait):
		}
	}
}

// send makes one attempt. After an error, wait is the API's Retry-After.
func (c *Client) send(ctx context.Context, r request) (body io.ReadCloser, wait time.Duration, err error) {
	query := url.Values{}
	for name := range r.query {
		if value := r.query.Get(name); value != "" {
			query.Set(name, value)
		}
	}
	outgoing, err := http.NewRequestWithContext(ctx, r.method, c.address+r.path+"?"+query.Encode(), nil)
	if err != nil {
		return nil, 0, fault.New(fault.InvalidRequest, "%w", err)
	}
	if r.body != nil {
		content, err := rewound(r.body)
		if err != nil {
			return nil, 0, err
		}
		defer content.Close()
		outgoing.Body, outgoing.ContentLength = content, content.size
		outgoing.Header.Set("Content-Type", r.contentType)
	}
	if r.key != "" {
		outgoing.Header.Set("Idempotency-Key", r.key)
	}
	if c.token != "" {
		outgoing.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.HTTP.Do(outgoing)
	if err != nil {
		return nil, 0, c.unavailable(ctx, err)
	}
	if response.StatusCode/100 == 2 {
		return response.Body, 0, nil
	}
	defer response.Body.Close()
	seconds, _ := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 31)
	return nil, time.Duration(seconds) * time.Second, c.refusal(response)
}

func (c *Client) unavailable(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted || errors.Is(err, http.ErrSchemeMismatch) {
		return fault.New(fault.InvalidConfig, "cannot use the API at %s: %w", c.address, err).WithHint("check the address, and that this machine trusts its certificate")
	}
	return fault.New(fault.APIUnavailable, "cannot use the API at %s: %w", c.address, err).WithHint("check the address, and that api is running")
}

// refusal reads an RFC 9457 problem. Any other answer comes from a proxy, or from another service.
func (c *Client) refusal(response *http.Response) error {
	var problem struct {
		Code         fault.Code
		Detail, Hint string
	}
	_ = json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&problem)
	switch {
	case problem.Code != "":
		return &Error{Code: problem.Code, Message: problem.Detail, Hint: problem.Hint}
	case response.StatusCode == http.StatusRequestEntityTooLarge:
		return fault.New(fault.TooLarge, "%s answered %s", c.address, response.Status).WithHint("raise the limit of the proxy in front of the API")
	case response.StatusCode >= http.StatusInternalServerError || response.StatusCode == http.StatusTooManyRequests:
		return fault.New(fault.APIUnavailable, "%s answered %s", c.address, response.Status).WithHint("check that api is running")
	}
	return fault.New(fault.InvalidConfig, "%s answered %s, and not as Signmill's API does", c.address, response.Status).WithHint("check the address")
}
