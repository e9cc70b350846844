package remote

import (
	"context"
	"sync"
	"time"

	"github.com/signmill/signmill/internal/config/secret"
)

// Login keeps a service's access token, and gets another when that grows old or is rejected.
type Login struct {
	// Fetch logs in. It returns the token and how long it lasts.
	Fetch func(ctx context.Context) (token string, lifetime time.Duration, err error)

	mu      sync.Mutex
	token   string
	renewAt time.Time
}

// FromSource returns a Fetch for a token that someone else keeps fresh, such as Vault Agent.
func FromSource(source secret.Source) func(context.Context) (string, time.Duration, error) {
	return func(ctx context.Context) (string, time.Duration, error) {
		token, err := source.Read(ctx)
		if source.Prompt { // nobody would be at the terminal later
			return token, 100 * 365 * 24 * time.Hour, err
		}
		return token, time.Minute, err
	}
}

// Do runs call with the token. If rejected says that the token was at fault, it runs call once
// more with a new one.
func (l *Login) Do(ctx context.Context, rejected func(*Refusal) bool, call func(token string) error) error {
	token, err := l.get(ctx, "")
	if err != nil {
		return err
	}
	failure := call(token)
	if !rejected(RefusalOf(failure)) {
		return failure
	}
	fresh, err := l.get(ctx, token)
	if err != nil {
		return err
	}
	if fresh == token {
		return failure
	}
	return call(fresh)
}

// get returns the current token, or a new one if that is old or is the stale one.
func (l *Login) get(ctx context.Context, stale string) (string, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.token != stale && time.Now().Before(l.renewAt) {
		return l.token, nil
	}
	token, lifetime, err := l.Fetch(ctx)
	if err != nil {
		return "", err
	}
	l.token = token
	l.renewAt = time.Now().Add(lifetime / 3 * 2)
	return token, nil
}
