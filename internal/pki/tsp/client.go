// Package tsp speaks the time-stamp protocol (RFC 3161) over HTTP.
//
// Start with [NewClient] to buy timestamps and with [Authority] to issue them. Tokens are read by
// package cms. The protocol is ours because digitorus/timestamp checks no nonce, imprint, chain or
// key usage, and cannot sign with RSA-PSS.
package tsp

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/netguard"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/roots"
)

const (
	maxReply = 256 << 10
	// rest is how long an authority that failed is asked last, so that it does not cost every
	// job a time-out.
	rest = 30 * time.Second
)

// Client is a formats.Timestamper that asks its authorities in order. It is safe for concurrent use.
type Client struct{ endpoints []*endpoint }

type endpoint struct {
	Config
	name    string // the URL without its query, which may hold a key
	roots   *x509.CertPool
	client  *http.Client
	limiter *rate.Limiter

	password atomic.Pointer[string]
	failedAt atomic.Pointer[time.Time]
}

// NewClient reads the files that the configs name, and makes no request.
func NewClient(configs ...Config) (*Client, error) {
	if len(configs) == 0 {
		return nil, fault.New(fault.InvalidConfig, "no timestamp authority is configured")
	}
	c := &Client{}
	for i, config := range configs {
		e, err := newEndpoint(config)
		if err != nil {
			return nil, fault.New(fault.InvalidConfig, "timestamp authority %d: %w", i+1, err)
		}
		c.endpoints = append(c.endpoints, e)
	}
	return c, nil
}

func newEndpoint(config Config) (*endpoint, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	trusted, err := roots.Load(config.Roots)
	if err != nil {
		return nil, fmt.Errorf("roots: %w", err)
	}
	tls, err := tlsConfig(config)
	if err != nil {
		return nil, err
	}
	limit := rate.Inf
	if config.Rate > 0 {
		limit = rate.Limit(config.Rate)
	}
	name, _, _ := strings.Cut(config.URL, "?")
	config.Password.Label = "password of " + name
	// The operator named this host, and no redirect is followed, so it may be private.
	guard := netguard.Guard{AllowPrivate: true, Timeout: config.Timeout, MaxBytes: maxReply, TLS: tls}
	return &endpoint{Config: config, name: name, roots: trusted, client: guard.Client(), limiter: rate.NewLimiter(limit, 1)}, nil
}

// Timestamp returns a checked token that holds its authority's whole chain. If no authority gives
// one, the code is fault.TSAUnavailable and the message has each one's reason.
func (c *Client) Timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	if !certs.Strong(hash) || len(digest) != hash.Size() {
		return nil, fault.New(fault.DisallowedAlgorithm, "%d bytes of %v cannot be timestamped", len(digest), hash)
	}
	var ready, resting []*endpoint
	for _, e := range c.endpoints {
		if at := e.failedAt.Load(); at != nil && time.Since(*at) < rest {
			resting = append(resting, e)
		} else {
			ready = append(ready, e)
		}
	}
	var reasons []string
	for _, e := range slices.Concat(ready, resting) {
		token, err := e.timestamp(ctx, hash, digest)
		if err == nil {
			e.failedAt.Store(nil)
			return token, nil
		}
		if ctx.Err() != nil {
			return nil, fault.New(fault.TSAUnavailable, "waiting for a timestamp from %s: %w", e.name, ctx.Err())
		}
		e.failedAt.Store(new(time.Now()))
		reasons = append(reasons, e.name+": "+err.Error())
	}
	return nil, fault.New(fault.TSAUnavailable, "no timestamp could be had: %s", strings.Join(reasons, "; ")).
		WithHint("jobs wait until an authority answers; run \"worker check\", or configure a second one")
}

func (e *endpoint) timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	if err := e.limiter.Wait(ctx); err != nil {
		return nil, err
	}
	q := query{hash: hash, digest: digest, policy: e.Policy, nonce: randomNumber()}
	reply, err := e.post(ctx, q.encode())
	if err != nil {
		return nil, err
	}
	return q.accept(ctx, reply, e.roots)
}

func (e *endpoint) post(ctx context.Context, body []byte) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, e.URL, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/timestamp-query")
	req.Header["Idempotency-Key"] = nil // lets net/http retry on a kept-alive connection that has died
	if e.Username != "" {
		password := e.password.Load()
		if password == nil {
			text, err := e.Password.Read(ctx)
			if err != nil {
				return nil, err
			}
			password = &text
			e.password.Store(password)
		}
		req.SetBasicAuth(e.Username, *password)
	}
	resp, err := e.client.Do(req)
	if inner, ok := errors.AsType[*url.Error](err); ok {
		return nil, withoutURL(inner.Err)
	} else if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	switch {
	case resp.StatusCode == http.StatusUnauthorized || resp.StatusCode == http.StatusForbidden:
		e.password.Store(nil) // it may have been changed since it was read
		return nil, fmt.Errorf("it refused the credentials (HTTP %d)", resp.StatusCode)
	case resp.StatusCode != http.StatusOK:
		return nil, fmt.Errorf("it answered HTTP %d", resp.StatusCode)
	case err != nil:
		return nil, withoutURL(err)
	}
	return reply, nil
}

// withoutURL rewords the guard's errors, which quote the URL with its query.
func withoutURL(err error) error {
	switch fault.CodeOf(err) {
	case fault.TooLarge:
		return fmt.Errorf("its reply is longer than %d KiB", maxReply>>10)
	case fault.AddressBlocked:
		return errors.New("it redirects; configure the final address")
	}
	return err
}
