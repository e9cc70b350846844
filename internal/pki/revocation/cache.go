package revocation

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
)

const (
	// fetchTimeout bounds a fetch that has outlived the callers who waited for it.
	fetchTimeout = 2 * time.Minute

	failureHold   = 5 * time.Second // for so long, impatient callers get a failure without a new fetch
	failureMemory = 5 * time.Minute // and for so long, they get it when the new fetch is slow
)

// ErrPending is wrapped by the error of a caller that did not wait for the end of a fetch, which
// goes on without it.
var ErrPending = errors.New("it is still being fetched")

// entry is the outcome of a fetch, to be used again until a time.
type entry struct {
	data  formats.ValidationData
	until time.Time
	err   error // nil unless the fetch failed
}

func (e entry) size() int64 {
	size := 256
	for _, cert := range e.data.Certificates {
		size += 4 * len(cert.Raw) // with its parsed form
	}
	for _, list := range [][][]byte{e.data.OCSP, e.data.CRLs} {
		for _, der := range list {
			size += len(der)
		}
	}
	return int64(size)
}

// cache keeps entries within a bound on their size, and fetches each once however many ask.
type cache struct {
	mu      sync.Mutex
	entries map[string]entry
	size    int64
	running map[string]*fetch
}

// fetch is one call of a fetchFunc, which any number of callers wait for.
type fetch struct {
	began  time.Time
	done   chan struct{} // closed once result is set
	result entry
}

type fetchFunc func(context.Context) (entry, error)

// cacheKey names an entry by its kind and by DER values, which cannot run into each other.
func cacheKey(kind string, parts ...[]byte) string {
	return kind + string(certs.Sum(crypto.SHA256, parts...))
}

// cached returns the entry for key, and fetches it if there is none that is fresh. With a patience
// of zero it waits for the fetch, and is never given an earlier failure. See [Collector.CollectWithin]
// for what a patience does.
func (c *Collector) cached(ctx context.Context, key string, patience time.Duration, do fetchFunc) (entry, error) {
	last, f, joined := c.lookupOrStart(ctx, key, patience > 0, do)
	if f == nil {
		return last, last.err
	}
	var gaveUp <-chan time.Time // nil, and so never ready, for a caller without a patience
	if patience > 0 {
		if joined && fault.CodeOf(last.err) == fault.RevocationUnavailable {
			return last, last.err // one caller is enough to see whether the outage is over
		}
		gaveUp = time.After(time.Until(f.began.Add(patience)))
	}
	select {
	case <-f.done:
		return f.result, f.result.err
	case <-gaveUp:
		return entry{}, cmp.Or[error](last.err, fault.New(fault.RevocationUnavailable, "waiting for validation data: %w", ErrPending).
			WithHint("jobs go on once the certificate authority has answered"))
	case <-ctx.Done():
		return entry{}, fault.New(fault.RevocationUnavailable, "waiting for validation data: %w", ctx.Err())
	}
}

// lookupOrStart returns a cached entry that will do, and no fetch. Otherwise it returns a running
// fetch, with any failure of the one before it.
func (c *Collector) lookupOrStart(ctx context.Context, key string, takeFailure bool, do fetchFunc) (last entry, f *fetch, joined bool) {
	c.cache.mu.Lock()
	defer c.cache.mu.Unlock()
	now := c.now()
	if e, ok := c.cache.entries[key]; ok && now.Before(e.until) {
		failedAt := e.until.Add(-failureMemory)
		if e.err == nil || takeFailure && now.Sub(failedAt) < failureHold {
			return e, nil, false
		}
		last = e
	}
	if f := c.cache.running[key]; f != nil {
		return last, f, true
	}
	if c.cache.running == nil {
		c.cache.running = map[string]*fetch{}
	}
	f = &fetch{began: time.Now(), done: make(chan struct{})}
	c.cache.running[key] = f
	// One caller that gives up must not fail the others.
	go c.run(context.WithoutCancel(ctx), key, f, do)
	return last, f, false
}

func (c *Collector) run(ctx context.Context, key string, f *fetch, do fetchFunc) {
	defer close(f.done)
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	e, err := withoutPanic(ctx, do)
	if err != nil {
		e = entry{err: err, until: c.now().Add(failureMemory)}
	}
	f.result = e

	c.cache.mu.Lock()
	defer c.cache.mu.Unlock()
	delete(c.cache.running, key)
	// A CRL is counted once for its URL, and again for each certificate whose status it gives.
	c.cache.store(key, e, c.now(), 4*max(c.maxCRL(), DefaultMaxCRL))
}

// withoutPanic turns a panic into an error. No caller could recover from one in a fetch's own
// goroutine, so a hostile reply would end the process.
func withoutPanic(ctx context.Context, do fetchFunc) (e entry, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fault.New(fault.Internal, "reading validation data: %v", cause)
		}
	}()
	return do(ctx)
}

// store adds an entry, and drops those that have expired or do not fit beside it. The caller holds mu.
func (c *cache) store(key string, e entry, now time.Time, limit int64) {
	if c.entries == nil {
		c.entries = map[string]entry{}
	}
	for other, old := range c.entries {
		if other == key || !now.Before(old.until) || c.size+e.size() > limit {
			c.size -= old.size()
			delete(c.entries, other)
		}
	}
	c.entries[key] = e
	c.size += e.size()
}
