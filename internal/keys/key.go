package keys

import (
	"cmp"
	"crypto/x509"
	"errors"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/scope"
	"github.com/signmill/signmill/signing"
)

// Key is a configured key, in its token and perhaps in a second one.
type Key struct {
	Owner    string // such as "profile default"
	Settings *config.Key

	algorithm signing.Algorithm // empty to follow the key's type
	copies    []*keyCopy
	certified atomic.Pointer[Certified]
}

// Certified is what a key's certificate and the config say of it.
type Certified struct {
	ID                  string
	Chain               []*x509.Certificate
	Scope               scope.Scope
	NotBefore, NotAfter time.Time // the window in which it signs
}

func (r *Ring) newKey(owner string, settings *config.Key, algorithm signing.Algorithm) *Key {
	k := &Key{Owner: owner, Settings: settings, algorithm: algorithm}
	for _, name := range []string{settings.Token, settings.Failover} {
		if t := r.tokens[name]; t != nil {
			c := &keyCopy{of: k, token: t}
			c.lose(errors.New("has not been looked for"))
			k.copies, t.copies = append(k.copies, c), append(t.copies, c)
		}
	}
	return k
}

// Certified returns nil until the key has once been found.
func (k *Key) Certified() *Certified { return k.certified.Load() }

// Signer returns a signer on the first of the key's tokens that is well.
func (k *Key) Signer() (*signing.Signer, error) {
	var first error
	for _, c := range k.copies {
		state := c.state.Load()
		err := cmp.Or(state.err, c.token.stuck())
		if err == nil {
			return state.signer, nil
		}
		first = cmp.Or(first, err)
	}
	return nil, first
}

// Info returns what the first token in which the key is in service says of it.
func (k *Key) Info() KeyInfo {
	for _, c := range k.copies {
		if key := c.state.Load().key; key != nil {
			return key.Info()
		}
	}
	return KeyInfo{}
}

// Problems returns what is wrong with the key in each of its tokens.
func (k *Key) Problems() (problems []error) {
	for _, c := range k.copies {
		if err := c.state.Load().err; err != nil {
			problems = append(problems, err)
		}
	}
	return problems
}

// Distrust makes the key be looked up afresh, after it has made a wrong signature.
func (k *Key) Distrust() {
	for _, c := range k.copies {
		if key, ok := c.state.Load().key.(CachingKey); ok {
			key.DropHandles()
		}
	}
}

// Usable refuses a key that has never been found, is revoked or is outside its window.
func (k *Key) Usable(now time.Time, revoked map[string]bool) error {
	const hint = "add a current key to the profile; docs/keys.md shows how"
	switch c := k.Certified(); {
	case c == nil:
		return k.copies[0].state.Load().err
	case revoked[c.ID]:
		return fault.New(fault.KeyRevoked, "%s: key %s is revoked", k.Owner, c.ID).WithHint(hint)
	case now.After(c.NotAfter):
		return fault.New(fault.CertificateExpired, "%s: %q could sign until %s", k.Owner, c.Chain[0].Subject, c.NotAfter.Format(time.RFC3339)).WithHint(hint)
	case now.Before(c.NotBefore):
		return fault.New(fault.CertificateNotYetValid, "%s: %q can sign from %s", k.Owner, c.Chain[0].Subject, c.NotBefore.Format(time.RFC3339)).WithHint(hint)
	}
	return nil
}
