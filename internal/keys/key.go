package keys

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// Key is a configured key, in its token and perhaps in a failover token.
type Key struct {
	Owner    string // such as "profile default"
	Settings *config.Key

	algorithm    signing.Algorithm // empty to follow the key's type
	copies       []*keyCopy
	certificates atomic.Pointer[certificates] // nil until the key has been found once
}

func (r *Ring) newKey(owner string, settings *config.Key, algorithm signing.Algorithm) *Key {
	k := &Key{Owner: owner, Settings: settings, algorithm: algorithm}
	k.addCopy(r.tokens[settings.Token], settings.URI)
	if settings.Failover != "" {
		k.addCopy(r.tokens[settings.Failover], cmp.Or(settings.FailoverURI, settings.URI))
	}
	return k
}

func (k *Key) addCopy(t *token, uri string) {
	c := &keyCopy{of: k, token: t, uri: uri}
	c.lose(errors.New("has not been looked for"))
	k.copies = append(k.copies, c)
	t.copies = append(t.copies, c)
}

// Certified returns the key's present certificate, or nil until the key has been found once.
func (k *Key) Certified() *Certified { return k.certifiedAt(time.Now()) }

func (k *Key) certifiedAt(now time.Time) *Certified {
	all := k.certificates.Load()
	if all == nil {
		return nil
	}
	c, _ := all.at(now) // Usable reports the error
	return c
}

// Signer returns a signer with the key's present certificate, on the first of its tokens that is
// in service.
func (k *Key) Signer() (*signing.Signer, error) {
	var first error
	for _, c := range k.copies {
		signer, err := c.signer()
		if err == nil {
			return signer, nil
		}
		if first == nil {
			first = err
		}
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

// Warnings returns what an operator should know of a key that works, such as why recipients may
// reject its signatures. A key whose window has ended has none.
func (k *Key) Warnings() []string {
	c := k.Certified()
	if c == nil || time.Now().After(c.NotAfter) {
		return nil
	}
	warnings := certs.SigningWarnings(c.Chain)
	if k.algorithm == signing.EdDSA && k.copies[0].token.settings.Kind() != keyuri.PKCS11 {
		warnings = append(warnings, "EdDSA sends the service what is signed, not its digest; for jws and raw, that is the document")
	}
	for i, warning := range warnings {
		warnings[i] = fmt.Sprintf("key %s: %s", k.Settings.URI, warning)
	}
	return warnings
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
	all := k.certificates.Load()
	if all == nil {
		return k.copies[0].state.Load().err
	}
	const hint = "add a current key to the profile; docs/guides/keys.md shows how"
	c, err := all.at(now)
	subject := c.Chain[0].Subject
	switch {
	case revoked[c.ID]:
		return fault.New(fault.KeyRevoked, "%s: key %s is revoked", k.Owner, c.ID).WithHint(hint)
	case err != nil:
		return fmt.Errorf("%s: %w", k.Owner, err)
	case now.After(c.NotAfter):
		return fault.New(fault.CertificateExpired, "%s: %q could sign until %s", k.Owner, subject, c.NotAfter.Format(time.RFC3339)).WithHint(hint)
	case now.Before(c.NotBefore):
		return fault.New(fault.CertificateNotYetValid, "%s: %q can sign from %s", k.Owner, subject, c.NotBefore.Format(time.RFC3339)).WithHint(hint)
	}
	return nil
}
