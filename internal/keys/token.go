package keys

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
)

// patience is how long jobs wait for a token that finishes nothing. They then give up their
// place in the worker, so that a hung token does not hold up the others.
const patience = 3 * time.Second

// token is one entry of the config's tokens, whatever its provider.
type token struct {
	Provider
	name     string
	settings *config.Token
	copies   []*keyCopy

	turns    chan struct{} // holds a value for each signature in progress; nil if the provider paces itself
	progress atomic.Int64  // when a turn last began or moved on, in Unix nanoseconds
}

func newToken(name string, settings *config.Token, provider Provider) *token {
	t := &token{Provider: provider, name: name, settings: settings}
	if _, selfPacing := provider.(SelfPacing); !selfPacing {
		t.turns = make(chan struct{}, provider.Load().Size)
	}
	return t
}

// findKeys looks for the keys that are out of service, or were never found.
func (t *token) findKeys(ctx context.Context) {
	var down error
	for _, c := range t.copies {
		if c.state.Load().err == nil {
			continue
		}
		if down != nil { // do not wait for the same timeout once for each key
			c.lose(down)
			continue
		}
		if err := c.find(ctx); Waits(err) {
			down = err
		}
	}
}

// takeTurn waits until the token has room for another signature.
func (t *token) takeTurn(ctx context.Context) (end func(), err error) {
	if t.turns == nil {
		return func() {}, nil
	}
	for {
		select {
		case t.turns <- struct{}{}:
			t.noteProgress()
			return func() { <-t.turns }, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(patience / 4):
			if err := t.stuck(); err != nil {
				return nil, err
			}
		}
	}
}

func (t *token) noteProgress() { t.progress.Store(time.Now().UnixNano()) }

// stuck returns an error while every turn is taken and none moves on.
func (t *token) stuck() error {
	if t.turns == nil || len(t.turns) < cap(t.turns) || time.Since(time.Unix(0, t.progress.Load())) < patience {
		return nil
	}
	return fault.New(fault.TokenUnavailable, "token %s has finished no signature for %s", t.name, patience).
		WithHint("check the device, and whether it is waiting for a touch or a PIN")
}
