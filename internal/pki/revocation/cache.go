package revocation

import (
	"context"
	"crypto"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
)

const (
	maxCacheBytes = 64 << 20
	// fillTimeout bounds a fetch that has outlived the callers who waited for it.
	fillTimeout = 2 * time.Minute
)

// entry is fetched material, to be used again until a time.
type entry struct {
	data  formats.ValidationData
	until time.Time
}

func (e entry) size() int {
	size := 256
	for _, cert := range e.data.Certificates {
		size += 4 * len(cert.Raw) // with its parsed form
	}
	for _, list := range [][][]byte{e.data.OCSP, e.data.CRLs} {
		for _, der := range list {
			size += len(der)
		}
	}
	return size
}

// cache keeps entries within a bound on their size, and fetches each once however many ask.
type cache struct {
	flights singleflight.Group

	mu      sync.Mutex
	entries map[string]entry
	size    int
}

// cacheKey names an entry by its kind and by DER values, which cannot run into each other.
func cacheKey(kind string, parts ...[]byte) string {
	return kind + string(certs.Sum(crypto.SHA256, parts...))
}

// get returns the entry for key, calling fill if it has none that is fresh. Failures are not kept.
func (c *cache) get(ctx context.Context, key string, now time.Time, fill func(context.Context) (entry, error)) (entry, error) {
	if e, ok := c.lookup(key, now); ok {
		return e, nil
	}
	flight := c.flights.DoChan(key, func() (result any, err error) {
		// No caller could recover from a panic here, so a hostile reply would end the process.
		defer func() {
			if cause := recover(); cause != nil {
				result, err = entry{}, fault.New(fault.Internal, "reading validation data: %v", cause)
			}
		}()
		if e, ok := c.lookup(key, now); ok {
			return e, nil
		}
		// One caller that gives up must not fail the others.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), fillTimeout)
		defer cancel()
		e, err := fill(ctx)
		if err == nil {
			c.store(key, e, now)
		}
		return e, err
	})
	select {
	case result := <-flight:
		return result.Val.(entry), result.Err
	case <-ctx.Done():
		return entry{}, fault.New(fault.RevocationUnavailable, "waiting for validation data: %w", ctx.Err())
	}
}

func (c *cache) lookup(key string, now time.Time) (entry, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e, ok := c.entries[key]
	return e, ok && now.Before(e.until)
}

func (c *cache) store(key string, e entry, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil {
		c.entries = map[string]entry{}
	}
	for other, old := range c.entries {
		if other == key || !now.Before(old.until) || c.size+e.size() > maxCacheBytes {
			c.size -= old.size()
			delete(c.entries, other)
		}
	}
	c.entries[key] = e
	c.size += e.size()
}
