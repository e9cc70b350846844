package tsp

import (
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/roots"
)

const (
	// failuresBeforePause lets a stray error pass without stopping every worker.
	failuresBeforePause = 3
	longestBackoff      = 8 * time.Second

	// probeWait is how long a job waits to hear whether an authority is back.
	probeWait = time.Second
)

// endpoint is one configured authority.
type endpoint struct {
	name    string // the URL without its query, which may hold a key
	policy  string
	spacing time.Duration // between requests, by the configured rate
	server  *server
	checker chainChecker
	health  *health

	// Both have the configured rate. The first spaces the requests themselves, and holds the pause.
	// The second admits jobs at that pace, so that few of them wait for a turn after they have signed.
	requests, jobs Limit
}

func newEndpoint(settings config.TimestampAuthority, opts Options) (*endpoint, error) {
	if err := settings.Validate(); err != nil {
		return nil, err
	}
	trusted, err := roots.Load(settings.Roots)
	if err != nil {
		return nil, fmt.Errorf("roots: %w", err)
	}
	name, _, _ := strings.Cut(settings.URL, "?")
	settings.Password.Label = "password of " + name
	server, err := newServer(settings)
	if err != nil {
		return nil, err
	}
	// An authority limits each account. The name is hashed to keep any key in the URL out of Redis.
	account := fmt.Sprintf("tsa:%.8x", sha256.Sum256([]byte(settings.URL+" "+settings.Username)))
	e := &endpoint{
		name: name, policy: settings.Policy, server: server,
		checker:  chainChecker{roots: trusted, issuers: opts.Issuers},
		health:   newHealth(opts.maxOutstanding()),
		requests: opts.limit(account, settings.Rate),
		jobs:     unlimited{},
	}
	if settings.Rate > 0 {
		e.spacing = time.Duration(float64(time.Second) / settings.Rate)
		e.jobs = opts.limit(account+":jobs", settings.Rate)
	}
	return e, nil
}

// timestamp makes one request, once the authority's pause, health and rate allow it.
func (e *endpoint) timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	if err := e.paused(ctx); err != nil {
		return nil, err
	}
	if err := e.health.awaitRoom(ctx, true); err != nil {
		return nil, err
	}
	defer e.health.release()
	if err := e.requests.WaitN(ctx, 1, max(5*time.Second, 4*e.spacing)); err != nil {
		return nil, err
	}

	began := time.Now()
	token, chain, err := e.request(ctx, hash, digest)
	switch {
	case err == nil:
		e.health.noteToken(time.Since(began), chain)
	case ctx.Err() == nil && !errors.Is(err, badAlg): // a refused hash concerns only the job that asked for it
		e.noteFailure(ctx, err)
	}
	return token, err
}

func (e *endpoint) request(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, []*x509.Certificate, error) {
	q := query{hash: hash, digest: digest, policy: e.policy, nonce: randomNumber()}
	reply, err := e.server.post(ctx, q.encode())
	if err != nil {
		return nil, nil, err
	}
	return q.accept(ctx, reply, e.checker)
}

// noteFailure pauses the authority for all workers if it asks for that, is silent, or keeps failing.
func (e *endpoint) noteFailure(ctx context.Context, err error) {
	failures := e.health.noteFailure(err)
	var pause time.Duration
	if refusal, ok := errors.AsType[*httpError](err); ok {
		pause = refusal.retryAfter
	}
	if pause == 0 && os.IsTimeout(err) {
		pause = longestBackoff
	}
	if pause == 0 && (failures >= failuresBeforePause || e.health.whyDown() != nil) {
		pause = min(time.Duration(failures)*time.Second/2, longestBackoff)
	}
	if pause > 0 {
		e.health.noteDown(err)
		e.requests.Pause(ctx, pause, err.Error())
	}
}

func (e *endpoint) paused(ctx context.Context) error {
	err := e.requests.Paused(ctx)
	if err != nil {
		e.health.noteDown(errors.New("it was paused, and has not answered since"))
	}
	return err
}

// available reports whether a request is likely to be answered now.
func (e *endpoint) available(ctx context.Context) error {
	if err := e.paused(ctx); err != nil {
		return err
	}
	if e.health.whyDown() != nil {
		return e.probe(ctx)
	}
	if err := e.health.awaitRoom(ctx, false); err != nil {
		return err
	}
	return e.paused(ctx) // the request that was waited for may have been refused
}

// probe asks for a timestamp over nothing, to learn whether the authority is back without spending
// a signature on it. A slow probe goes on after probe has returned, and later ones then fail at once.
func (e *endpoint) probe(ctx context.Context) error {
	result := make(chan error, 1)
	go func() {
		_, err := e.timestamp(context.WithoutCancel(ctx), crypto.SHA256, make([]byte, sha256.Size))
		result <- err
	}()
	select {
	case err := <-result:
		return err
	case <-time.After(probeWait):
		return e.health.whyDown()
	}
}
