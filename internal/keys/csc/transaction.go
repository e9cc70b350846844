package csc

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"slices"
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/keys/remote"
)

// transaction is one authorization, from its first SAD to its last signature. Most serve a single
// batch. If the service can extend them, they serve up to multisign signatures over many batches,
// and are kept alive in between.
type transaction struct {
	mu      sync.Mutex
	sad     string   // empty if there is no authorization
	left    int      // signatures
	digests [][]byte // that the SAD was issued for
	used    bool     // the SAD has signed, so the next batch needs a new one
	renewAt time.Time
	expires time.Time
	timer   *time.Timer
}

// prepare leaves the transaction with a SAD that can sign the digests now.
func (t *transaction) prepare(ctx context.Context, c *credential, hash crypto.Hash, digests [][]byte) error {
	alive := t.sad != "" && t.left >= len(digests) && time.Now().Before(t.expires)
	fits := !t.used && (!c.bindsDigests || slices.EqualFunc(t.digests, digests, bytes.Equal))
	if alive && fits && time.Now().Before(t.renewAt) {
		return nil
	}
	if alive && c.api.offers(methodExtend) {
		err := t.extend(ctx, c, hash, digests)
		if err == nil || fault.CodeOf(err) == fault.TokenUnavailable && !refusesSecret(remote.RefusalOf(err)) {
			return err
		}
		// The service has ended the transaction, so a new one begins.
	}
	t.end()
	count := len(digests)
	// Under SCAL 2 a lasting transaction saves no call, so it is only for factors that are costly.
	if c.api.offers(methodExtend) && (!c.bindsDigests || c.factors.areCostly()) {
		count = c.multisign
	}
	g, err := c.authorize(ctx, count, hash, digests)
	if err != nil {
		return err
	}
	t.left = count
	t.accept(c, g, hash, digests)
	return nil
}

func (t *transaction) extend(ctx context.Context, c *credential, hash crypto.Hash, digests [][]byte) error {
	g, err := c.extend(ctx, t.sad, hash, digests)
	if err != nil {
		return err
	}
	t.accept(c, g, hash, digests)
	return nil
}

// accept takes a new SAD, and sees to its extension at half its lifetime.
func (t *transaction) accept(c *credential, g grant, hash crypto.Hash, digests [][]byte) {
	life := lifetime(g.ExpiresIn)
	t.sad = g.SAD
	t.digests = digests
	t.used = false
	t.renewAt = time.Now().Add(life / 2)
	t.expires = time.Now().Add(life)
	if c.api.offers(methodExtend) {
		t.keepAlive(c, hash, life/2)
	}
}

// keepAlive extends the SAD after a while, unless a batch has replaced it by then.
func (t *transaction) keepAlive(c *credential, hash crypto.Hash, after time.Duration) {
	if t.timer != nil {
		t.timer.Stop()
	}
	sad := t.sad
	t.timer = time.AfterFunc(after, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		ctx := c.api.client.Context()
		if t.sad != sad || ctx.Err() != nil {
			return
		}
		// SCAL 2 wants a digest even now. A random one authorizes nothing, as no document has it.
		placeholder := make([]byte, hash.Size())
		_, _ = rand.Read(placeholder) // it never fails
		err := t.extend(ctx, c, hash, [][]byte{placeholder})
		if left := time.Until(t.expires); fault.CodeOf(err) == fault.TokenUnavailable && left > time.Second {
			t.keepAlive(c, hash, left/2)
		}
	})
}

// spend notes that the SAD has made n signatures.
func (t *transaction) spend(n int) {
	t.used = true
	t.left -= n
	if t.left <= 0 {
		t.end()
	}
}

// end forgets the authorization.
func (t *transaction) end() {
	t.sad = ""
	if t.timer != nil {
		t.timer.Stop()
	}
}
