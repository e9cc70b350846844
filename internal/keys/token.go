package keys

import (
	"context"
	"os"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/queue"
)

// patience is how long jobs wait for a token that finishes nothing. They then give up their
// place in the worker, so that a hung token does not hold up the others.
const patience = 3 * time.Second

type token struct {
	*hsm.Token
	name     string
	pin      secret.Source
	copies   []*keyCopy
	turns    chan struct{}
	lastTurn atomic.Int64 // when a turn last began or moved on, in Unix nanoseconds
}

func openToken(name string, settings *config.Token, q *queue.Queue) (*token, error) {
	c := hsm.Config{
		Module: settings.Module, SHA256: settings.SHA256, URI: settings.URI,
		Sessions: settings.Sessions, Idle: settings.Idle, Timeout: settings.Timeout,
	}
	pin := settings.PIN
	pin.Label = "PIN of token " + name
	if !pin.IsZero() {
		c.PIN = pin.Read
	}
	if q != nil && !pin.Prompt { // a person decides for themselves whether to try again
		c.Guard = func(ctx context.Context, token string, login func(string) string) error {
			var changed time.Time
			if file, err := os.Stat(pin.File); err == nil {
				changed = file.ModTime()
			}
			return q.GuardLogin(ctx, token, changed, login)
		}
	}
	opened, err := hsm.Open(c)
	if err != nil {
		return nil, err
	}
	return &token{Token: opened, name: name, pin: pin, turns: make(chan struct{}, opened.Stats().Size)}, nil
}

// mend looks for the keys that are lost, or were never found.
func (t *token) mend(ctx context.Context) {
	var down error
	for _, c := range t.copies {
		if c.state.Load().err == nil {
			continue
		}
		if down != nil { // one time-out is enough
			c.lose(down)
		} else if err := c.find(ctx); Waits(err) {
			down = err
		}
	}
}

// take waits for a turn, which the caller ends by receiving from turns.
func (t *token) take(ctx context.Context) error {
	for {
		select {
		case t.turns <- struct{}{}:
			t.lastTurn.Store(time.Now().UnixNano())
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(patience / 4):
			if err := t.stuck(); err != nil {
				return err
			}
		}
	}
}

func (t *token) stuck() error {
	if len(t.turns) < cap(t.turns) || time.Since(time.Unix(0, t.lastTurn.Load())) < patience {
		return nil
	}
	return fault.New(fault.TokenUnavailable, "token %s has finished no signature for %s", t.name, patience).
		WithHint("check the device, and whether it is waiting for a touch or a PIN")
}
