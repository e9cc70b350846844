package p11

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
)

const (
	maxAttempts = 4
	firstPause  = 10 * time.Millisecond // before the second attempt; it then triples
)

// Do runs f with a session of its own. If f fails with an error that has no fault code, the
// session is replaced and f runs again, a few times. That one rule recovers from dead sessions,
// stale handles, lost logins and throttling. To prevent a retry, f passes its error through
// [Pool.Explain].
func Do[T any](ctx context.Context, p *Pool, f func(*Session) (T, error)) (T, error) {
	var zero T
	pause := firstPause
	for attempt := 1; ; attempt++ {
		result, err := doOnce(ctx, p, attempt > 1, f)
		if err == nil {
			return result, nil
		}
		// The restart comes before the last attempt, so that this call can still succeed.
		if errors.Is(err, errLoginFailed) || !coded(err) && attempt == maxAttempts-1 {
			p.restartIfFailing(ctx, err)
		}
		if coded(err) || attempt == maxAttempts {
			return zero, p.Explain(err)
		}
		select {
		case <-time.After(pause/2 + rand.N(pause)):
		case <-ctx.Done():
			return zero, p.unavailable("%w", ctx.Err())
		}
		pause *= 3
	}
}

func doOnce[T any](ctx context.Context, p *Pool, afterFailure bool, f func(*Session) (T, error)) (result T, err error) {
	s, err := p.borrow(ctx, afterFailure)
	if err != nil {
		return result, err
	}
	result, err = f(s)
	if fault.CodeOf(err) == fault.KeyNotFound {
		err = cmp.Or(s.confirmToken(), s.confirmLogin(), err)
	}
	if is(err, pkcs11.CKR_USER_NOT_LOGGED_IN) {
		s.login.noteLoggedOut()
	}
	stale := is(err, pkcs11.CKR_KEY_HANDLE_INVALID, pkcs11.CKR_OBJECT_HANDLE_INVALID)
	if stale {
		p.DropHandles()
	}
	// After any other failure an operation may still be active in the session.
	healthy := err == nil || stale || fault.CodeOf(err) == fault.KeyNotFound
	p.giveBack(s, healthy && !p.config.SingleUse)
	return result, err
}

// confirmToken returns an error if the token no longer answers. SoftHSM2 keeps its sessions when
// its folder is gone and finds no objects in them, which must not be reported as a missing key.
func (s *Session) confirmToken() error {
	return s.Call(func() error {
		_, err := s.API.GetTokenInfo(s.Slot.ID)
		return err
	})
}

// WithModule runs f, which needs no session, within the pool's timeout.
func (p *Pool) WithModule(ctx context.Context, f func(*pkcs11.Ctx) error) error {
	err := p.withoutSession(ctx, func() error {
		return p.module.use(func() error {
			defer p.module.store.hold()()
			return f(p.module.api)
		})
	})
	if err != nil {
		return p.Explain(err)
	}
	return nil
}

// withoutSession runs f under one of the pool's permits, and within its timeout.
func (p *Pool) withoutSession(ctx context.Context, f func() error) error {
	s, err := p.permit(ctx)
	if err != nil {
		return err
	}
	defer p.giveBack(s, false)
	return s.watch(ctx, p.config.Timeout, f)
}
