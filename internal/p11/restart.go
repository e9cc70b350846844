package p11

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
)

// A module that keeps failing is restarted after the first of these times, and then at intervals
// that double up to the second.
const (
	firstRestartWait = time.Second
	lastRestartWait  = 15 * time.Second
)

// restartPlan says when a failing pool next restarts its module.
type restartPlan struct {
	at   time.Time
	wait time.Duration
}

// NoteSignature tells the pool that its token works. Nothing less proves that: a module that has
// lost its device can often still open sessions and list keys.
func (p *Pool) NoteSignature() { p.restart.Store(nil) }

// restartIfFailing finalizes a module whose failures have lasted, so that the next call
// initializes it. A module that talks to a service, such as p11-kit's client or a TPM's, stays
// broken after that service restarts until this is done.
func (p *Pool) restartIfFailing(ctx context.Context, err error) {
	if fault.CodeOf(p.Explain(err)) != fault.TokenUnavailable || errors.Is(err, errAbsent) || is(err, pkcs11.CKR_SESSION_COUNT) {
		return
	}
	plan := p.restart.Load()
	if plan == nil {
		p.restart.CompareAndSwap(nil, &restartPlan{time.Now().Add(firstRestartWait), firstRestartWait})
		return
	}
	if time.Now().Before(plan.at) {
		return
	}
	_ = p.withoutSession(ctx, func() error { // the caller reports the failure that led here
		// Waiting for the lock would stall the module's other tokens behind a call that hangs.
		if p.module.calls.TryLock() {
			defer p.module.calls.Unlock()
			p.module.finalize()
			wait := min(2*plan.wait, lastRestartWait)
			p.restart.Store(&restartPlan{time.Now().Add(wait), wait})
		}
		return nil
	})
}

// Refresh restarts a module that lists its keys only when it starts, as Google's does, and
// reports whether it did. Sessions in use are replaced like any dead ones.
func (p *Pool) Refresh(ctx context.Context) bool {
	slot := p.lastSlot.Load()
	if slot == nil || !strings.HasPrefix(slot.URI["library-manufacturer"], "Google") {
		return false
	}
	err := p.withoutSession(ctx, func() error {
		p.module.calls.Lock()
		defer p.module.calls.Unlock()
		p.module.finalize()
		return nil
	})
	return err == nil
}
