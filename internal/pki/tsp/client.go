// Package tsp speaks the time-stamp protocol (RFC 3161) over HTTP.
//
// Start with [NewClient] to request timestamps and with [Authority] to issue them. Timestamp tokens
// are read by package cms. The protocol is ours because digitorus/timestamp checks no nonce,
// imprint, chain or key usage, and cannot sign with RSA-PSS.
package tsp

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/certs"
)

// Client is a formats.Timestamper that asks its authorities in order. It is safe for concurrent use.
type Client struct{ endpoints []*endpoint }

// Options connect a client to the program around it. Each may be left out.
type Options struct {
	// Limit returns the limit of the given name, which all workers share. Without it, no rate
	// applies and no authority is paused.
	Limit func(name string, perSecond float64) Limit

	// MaxOutstanding is the most requests that may wait for one authority at once.
	MaxOutstanding int

	// Issuers fetches the issuers of a timestamp token's certificate that the token leaves out.
	Issuers func(ctx context.Context, cert *x509.Certificate, known []*x509.Certificate) ([]*x509.Certificate, error)
}

// Limit is a rate limit that can also be paused.
type Limit interface {
	// WaitN takes n turns and sleeps until the first is due. It fails at once during a pause, or if
	// that turn is more than patience away.
	WaitN(ctx context.Context, n int, patience time.Duration) error
	// Pause begins a pause, or makes it longer.
	Pause(ctx context.Context, length time.Duration, reason string)
	// Paused fails during a pause.
	Paused(ctx context.Context) error
}

// Config describes one timestamp authority.
type Config = config.TimestampAuthority

// NewClient is [Options.NewClient] with no options.
func NewClient(authorities ...config.TimestampAuthority) (*Client, error) {
	return Options{}.NewClient(authorities...)
}

// NewClient reads the files that the authorities' settings name, and makes no request.
func (o Options) NewClient(authorities ...config.TimestampAuthority) (*Client, error) {
	if len(authorities) == 0 {
		return nil, fault.New(fault.InvalidConfig, "no timestamp authority is configured")
	}
	c := &Client{}
	for i, settings := range authorities {
		e, err := newEndpoint(settings, o)
		if err != nil {
			return nil, fault.New(fault.InvalidConfig, "timestamp authority %d: %w", i+1, err)
		}
		c.endpoints = append(c.endpoints, e)
	}
	return c, nil
}

// Timestamp returns a checked timestamp token that holds its authority's whole chain. If no
// authority gives one, the code is fault.TSAUnavailable and the message has each one's reason.
func (c *Client) Timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	if !certs.Strong(hash) || len(digest) != hash.Size() {
		return nil, fault.New(fault.DisallowedAlgorithm, "%d bytes of %v cannot be timestamped", len(digest), hash)
	}
	var reasons []string
	allRefuseHash := true
	for _, e := range c.inOrder() {
		token, err := e.timestamp(ctx, hash, digest)
		if err == nil {
			return token, nil
		}
		if ctx.Err() != nil {
			return nil, fault.New(fault.TSAUnavailable, "waiting for a timestamp from %s: %w", e.name, ctx.Err())
		}
		allRefuseHash = allRefuseHash && errors.Is(err, badAlg)
		reasons = append(reasons, e.name+": "+err.Error())
	}
	if allRefuseHash {
		return nil, fault.New(fault.DisallowedAlgorithm, "no timestamp authority takes %v: %s", hash, strings.Join(reasons, "; ")).
			WithHint("choose an algorithm with another hash, or add an authority that takes this one")
	}
	return nil, unavailable(reasons)
}

// Admit reports whether a job that will need n timestamps should sign now. A job asks first, so
// that no signature is made only to be thrown away. Admit fails, within a second or two, while
// every authority is paused, silent or failing, and while the rate is used up.
func (c *Client) Admit(ctx context.Context, n int) error {
	var reasons []string
	for _, e := range c.inOrder() {
		if err := e.available(ctx); err != nil {
			reasons = append(reasons, e.name+": "+err.Error())
			continue
		}
		// A rate that is used up is no reason to turn to the next authority, which is only a backup.
		if err := e.jobs.WaitN(ctx, n, time.Second); err != nil {
			return fault.New(fault.TSAUnavailable, "waiting for a turn at %s: %w", e.name, err).
				WithHint("jobs go on at the authority's rate, which the config sets")
		}
		return nil
	}
	return unavailable(reasons)
}

// RecentChain returns the certificates, leaf first, that are likely to be in the next timestamp
// token. It returns nil if there has been no token lately.
func (c *Client) RecentChain() []*x509.Certificate { return c.inOrder()[0].health.recentChain() }

// inOrder lists the authorities as configured, but those that have just failed come last.
func (c *Client) inOrder() []*endpoint {
	var first, last []*endpoint
	for _, e := range c.endpoints {
		if e.health.failedLately() {
			last = append(last, e)
		} else {
			first = append(first, e)
		}
	}
	return slices.Concat(first, last)
}

func unavailable(reasons []string) error {
	return fault.New(fault.TSAUnavailable, "no timestamp could be had: %s", strings.Join(reasons, "; ")).
		WithHint("jobs wait until an authority answers; run \"worker check\", or configure a second one")
}

// limit returns the named limit, or one that limits nothing.
func (o Options) limit(name string, perSecond float64) Limit {
	if o.Limit == nil {
		return unlimited{}
	}
	return o.Limit(name, perSecond)
}

func (o Options) maxOutstanding() int { return cmp.Or(o.MaxOutstanding, 64) }

type unlimited struct{}

func (unlimited) WaitN(context.Context, int, time.Duration) error { return nil }
func (unlimited) Pause(context.Context, time.Duration, string)    {}
func (unlimited) Paused(context.Context) error                    { return nil }
