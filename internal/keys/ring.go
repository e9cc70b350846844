// Package keys opens a config's tokens and chooses the key that signs for a profile.
//
// Start with [Open], then [Ring.Choose]. A job never waits for a token that is down: it gets the token's
// last error at once, while [Ring.Tend] finds out when the token is back.
package keys

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
)

// Ring holds the tokens and keys of one config. It is safe for concurrent use.
type Ring struct {
	Profiles map[string][]*Key
	Log      *Key // signs the audit log's checkpoints; nil if there is none

	tokens map[string]*token
}

// Open opens each token's [Provider] and looks for every key. A key that cannot be used says why
// in [Key.Problems]. The queue may be nil.
func Open(ctx context.Context, cfg *config.Config, q *queue.Queue, open Opener) (*Ring, error) {
	r := &Ring{Profiles: map[string][]*Key{}, tokens: map[string]*token{}}
	for name, settings := range cfg.Tokens {
		provider, err := open(ctx, name, settings, q)
		if err != nil {
			r.Close()
			return nil, fmt.Errorf("token %s: %w", name, err)
		}
		r.tokens[name] = newToken(name, settings, provider, q)
	}
	for name, profile := range cfg.Profiles {
		for _, settings := range profile.Keys {
			r.Profiles[name] = append(r.Profiles[name], r.newKey("profile "+name, settings, profile.Algorithm))
		}
	}
	if cfg.Audit.Key != nil {
		r.Log = r.newKey("audit.key", cfg.Audit.Key, "")
	}
	// A key's own token says which key it is. A failover token that answered sooner could hold another.
	r.eachToken(func(t *token) { t.findKeys(ctx, func(c *keyCopy) bool { return !c.isFailover() }) })
	r.eachToken(func(t *token) { t.findKeys(ctx, (*keyCopy).isFailover) })
	return r, nil
}

// Keys lists the profiles' keys in order, then the log's.
func (r *Ring) Keys() (keys []*Key) {
	for _, name := range slices.Sorted(maps.Keys(r.Profiles)) {
		keys = append(keys, r.Profiles[name]...)
	}
	if r.Log != nil {
		keys = append(keys, r.Log)
	}
	return keys
}

// Tend looks for keys that are out of service, and for renewed certificates, until ctx ends.
func (r *Ring) Tend(ctx context.Context) {
	r.eachToken(func(t *token) {
		for clock.Sleep(ctx, time.Second) {
			t.findKeys(ctx, func(*keyCopy) bool { return true })
		}
	})
}

func (r *Ring) eachToken(do func(*token)) {
	var all sync.WaitGroup
	for _, t := range r.tokens {
		all.Go(func() { do(t) })
	}
	all.Wait()
}

// Pools returns the load of each token, by name.
func (r *Ring) Pools() map[string]Load {
	pools := map[string]Load{}
	for name, t := range r.tokens {
		pools[name] = t.Load()
	}
	return pools
}

// Close ends the tokens' sessions.
func (r *Ring) Close() { r.eachToken(func(t *token) { _ = t.Close() }) }

// Choose returns the profile's newest key that is within its window and not revoked.
func (r *Ring) Choose(profile string, now time.Time, revoked map[string]bool) (*Key, error) {
	var (
		chosen *Key
		reason error
	)
	for _, k := range r.Profiles[profile] {
		err := k.Usable(now, revoked)
		if err == nil && (chosen == nil || !k.certifiedAt(now).NotBefore.Before(chosen.certifiedAt(now).NotBefore)) {
			chosen = k
		}
		// A key that may come back is a better reason than one that never will.
		if err != nil && !Waits(reason) {
			reason = err
		}
	}
	if chosen == nil {
		return nil, reason
	}
	return chosen, nil
}

// Waits reports whether a failure ends when something outside the job recovers or is fixed. That
// includes a PIN that a token refuses: the key is out of service until its source gives another.
func Waits(err error) bool {
	code := fault.CodeOf(err)
	return code.Class() == fault.Outage || code == fault.WrongPIN
}

// Away reports whether a key's problem is only that its token, or Redis, does not answer.
func Away(err error) bool {
	code := fault.CodeOf(err)
	return code == fault.TokenUnavailable || code == fault.QueueUnavailable
}
