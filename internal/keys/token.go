package keys

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
)

// Jobs wait only so long for a token that finishes nothing. They then give up their place in the
// worker, so that a hung token does not hold up the others.
const (
	leastPatience  = 10 * time.Second // a smart card needs several seconds for one RSA signature
	patienceFactor = 3                // times the token's slowest signature, if that is longer
	mostPatience   = time.Minute
)

// token is one entry of the config's tokens, whatever its provider.
type token struct {
	Provider
	name     string
	settings *config.Token
	copies   []*keyCopy

	rate     *queue.Limit  // nil if there is none, or the provider paces itself
	turns    chan struct{} // holds a value for each signature in progress; nil if the provider paces itself
	progress atomic.Int64  // when a turn last began or moved on, in Unix nanoseconds
	slowest  atomic.Int64  // the longest that a signature of a digest has taken, in nanoseconds
}

func newToken(name string, settings *config.Token, provider Provider, q *queue.Queue) *token {
	t := &token{Provider: provider, name: name, settings: settings}
	if _, selfPacing := provider.(SelfPacing); !selfPacing {
		t.turns = make(chan struct{}, provider.Load().Size)
		if settings.Rate > 0 {
			t.rate = q.Limit("token:"+name, settings.Rate)
		}
	}
	return t
}

// findKeys looks for those of the wanted keys that are out of service or were never found, and
// for renewals of the others' certificates.
func (t *token) findKeys(ctx context.Context, wanted func(*keyCopy) bool) {
	var down error
	for _, c := range t.copies {
		if !wanted(c) {
			continue
		}
		if key := c.state.Load().key; key != nil {
			c.lookForRenewal(ctx, key, time.Now())
			continue
		}
		if down != nil { // do not wait for the same timeout once for each key
			c.lose(down)
			continue
		}
		start := time.Now()
		err := c.find(ctx)
		// A PKCS#11 token fails as a whole. A service can refuse one key and serve the others.
		if Waits(err) && (t.turns != nil || time.Since(start) > leastPatience) {
			down = err
		}
	}
}

// takeTurn waits until the token has room for another signature, and its rate allows one.
func (t *token) takeTurn(ctx context.Context) (end func(), err error) {
	if t.turns == nil {
		return func() {}, nil
	}
	if t.rate != nil {
		if err := t.rate.Wait(ctx, time.Hour); err != nil {
			return nil, fault.New(fault.TokenUnavailable, "token %s: %w", t.name, err)
		}
	}
	for {
		select {
		case t.turns <- struct{}{}:
			t.noteProgress()
			return func() { <-t.turns }, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(time.Second):
			if err := t.stuck(); err != nil {
				return nil, err
			}
		}
	}
}

func (t *token) noteProgress() { t.progress.Store(time.Now().UnixNano()) }

func (t *token) noteDuration(d time.Duration) {
	if int64(d) > t.slowest.Load() { // of two at once either may win, which is close enough
		t.slowest.Store(int64(d))
	}
}

// stuck returns an error while every turn is taken and none moves on.
func (t *token) stuck() error {
	patience := min(max(leastPatience, patienceFactor*time.Duration(t.slowest.Load())), mostPatience)
	if t.turns == nil || len(t.turns) < cap(t.turns) || time.Since(time.Unix(0, t.progress.Load())) < patience {
		return nil
	}
	return fault.New(fault.TokenUnavailable, "token %s has finished no signature for %s", t.name, patience.Round(time.Second)).
		WithHint("check the device, and whether it is waiting for a touch or a PIN")
}
