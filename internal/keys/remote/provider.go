// Package remote is what all key services have in common: it makes a [Service] a [keys.Provider].
//
// Start with [NewProvider]. A service only finds keys and signs digests, through a [Client]. The
// provider gathers digests into batches, keeps to the configured rate, slows down when the service
// throttles it, and backs off while the service fails.
//
// The services are called over their HTTP APIs, and the vendors' libraries supply only the
// credentials. Each needs just two or three calls, and their full clients retry by themselves,
// which would hide throttling from the pacer and put unfiltered answers into errors.
package remote

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/signing"
)

const (
	defaultCalls = 32 // at once, which is enough for 1,000 signatures a second at 30 ms a call

	// maxBatch bounds the jobs that a worker holds open for one call.
	maxBatch = 250
)

// A Service is one vendor's API. It is safe for concurrent use.
type Service interface {
	// Find returns the key that uri names, in its newest version if uri names none.
	Find(ctx context.Context, uri keyuri.URI) (*Key, error)
}

// Key is what a service says of one version of a key.
type Key struct {
	URI          keyuri.URI // names this key material and no other, whatever happens to aliases
	Public       crypto.PublicKey
	Protection   keys.Protection
	Algorithms   signing.Allowlist // empty if the key's type alone decides
	Certificates []*x509.Certificate
	Batch        int // the most digests in one call, if more than one

	// Sign returns a signature for each digest, in order and as [crypto.Signer] would.
	Sign func(ctx context.Context, algorithm signing.Algorithm, digests [][]byte) ([][]byte, error)
}

// SignEach makes a [Key.Sign] for a service that signs one digest a call.
func SignEach(sign func(context.Context, signing.Algorithm, []byte) ([]byte, error)) func(context.Context, signing.Algorithm, [][]byte) ([][]byte, error) {
	return func(ctx context.Context, algorithm signing.Algorithm, digests [][]byte) ([][]byte, error) {
		signature, err := sign(ctx, algorithm, digests[0])
		return [][]byte{signature}, err
	}
}

// Provider is the [keys.Provider] of one key service.
type Provider struct {
	service Service
	client  *Client
	pacer   *pacer
	calls   chan struct{} // holds a value for each signing call in progress

	// A worker sizes itself when it starts, which may be while the service is down.
	assumedBatch int
	largestBatch atomic.Int64 // among the keys that have been found
	signing      atomic.Int64 // digests in the calls in progress
	backoffs     sync.Map     // a key's URI as configured → *backoff
}

// NewProvider wraps a service, and takes over its client. Processes that share a queue and a
// token's name share its rate and its pauses. The queue may be nil.
func NewProvider(service Service, client *Client, name string, settings *config.Token, q *queue.Queue) *Provider {
	calls, batch := defaultCalls, 1
	if settings.Kind() == keyuri.CSC {
		calls, batch = 1, maxBatch // one call at a time, since a second authorization may cancel the first
	}
	return &Provider{
		service: service,
		client:  client,
		pacer:   newPacer(q.Limit("token:"+name, settings.Rate), settings.Rate),
		calls:   make(chan struct{}, cmp.Or(settings.Sessions, calls)),

		assumedBatch: batch,
	}
}

// Key implements [keys.Provider]. A key's version is its pinned URI.
func (p *Provider) Key(ctx context.Context, uri, version string) (keys.PrivateKey, error) {
	parsed, err := keyuri.Parse(cmp.Or(version, uri))
	if err != nil {
		return nil, err
	}
	entry, _ := p.backoffs.LoadOrStore(uri, &backoff{})
	failures := entry.(*backoff)
	if err := failures.current(); err != nil {
		return nil, err
	}
	found, err := p.service.Find(ctx, parsed)
	if err != nil {
		failures.fail(err)
		return nil, err
	}
	if version != "" && found.URI.String() != version {
		return nil, fault.New(fault.KeyNotFound, "%s was asked for %s, and answered with %s", p.client.Service, version, found.URI)
	}
	size := min(max(found.Batch, 1), maxBatch)
	if int64(size) > p.largestBatch.Load() {
		p.largestBatch.Store(int64(size))
	}
	return &key{
		found: found, foundAt: time.Now(), provider: p, batchSize: size, failures: failures,
		open: map[signing.Algorithm]*batch{},
	}, nil
}

// Load implements [keys.Provider]. It counts digests, so that a worker runs enough jobs to fill
// each batch.
func (p *Provider) Load() keys.Load {
	batch := cmp.Or(int(p.largestBatch.Load()), p.assumedBatch)
	return keys.Load{Size: cap(p.calls) * batch, InUse: int(p.signing.Load())}
}

// PacesItself implements [keys.SelfPacing].
func (p *Provider) PacesItself() {}

// Close ends the calls in progress.
func (p *Provider) Close() error {
	p.client.Close()
	return nil
}
