package hsm

import (
	"context"
	"crypto"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/p11/p11uri"
)

// Key is a private key in a token. It is safe for concurrent use, until its Token is closed.
type Key struct {
	pool       *p11.Pool
	uri        p11uri.URI
	public     crypto.PublicKey
	mechanisms []uint // those that both the token and the key allow
	allowed    []uint // CKA_ALLOWED_MECHANISMS; empty if the key allows all
	alwaysPIN  bool   // CKA_ALWAYS_AUTHENTICATE
}

// Key logs in if need be, and returns the one private key that a URI matches, such as
// "pkcs11:object=seal".
func (t *Token) Key(ctx context.Context, uri string) (*Key, error) {
	name, err := p11uri.Parse(uri)
	if err != nil {
		return nil, err
	}
	find := func(s *p11.Session) (*Key, error) {
		key := &Key{pool: t.pool, uri: name}
		return key, key.describe(s)
	}
	key, err := p11.Do(ctx, t.pool, find)
	if fault.CodeOf(err) == fault.KeyNotFound && t.pool.Refresh(ctx) {
		return p11.Do(ctx, t.pool, find)
	}
	return key, err
}

func (k *Key) describe(s *p11.Session) error {
	object, err := s.FindKey(k.uri)
	if err != nil {
		return err
	}
	k.public, err = s.PublicKey(object)
	if err != nil {
		return err
	}
	values, err := s.Read(object, pkcs11.CKA_ALWAYS_AUTHENTICATE, pkcs11.CKA_ALLOWED_MECHANISMS)
	if err != nil {
		return err
	}
	k.alwaysPIN = values.Bool(pkcs11.CKA_ALWAYS_AUTHENTICATE)
	k.allowed = values.Numbers(pkcs11.CKA_ALLOWED_MECHANISMS)
	return s.Call(func() error {
		offered, err := s.API.GetMechanismList(s.Slot.ID)
		for _, m := range offered {
			if k.allows(m.Mechanism) {
				k.mechanisms = append(k.mechanisms, m.Mechanism)
			}
		}
		return err
	})
}

func (k *Key) allows(mechanism uint) bool {
	return len(k.allowed) == 0 || slices.Contains(k.allowed, mechanism)
}

// Public returns the key's public half: an RSA, ECDSA or Ed25519 key of the standard library.
func (k *Key) Public() crypto.PublicKey { return k.public }

// DropHandles makes the token's keys look themselves up again before they next sign. Call it
// when a signature fails its check: a handle can come to name another key without any error.
func (k *Key) DropHandles() { k.pool.DropHandles() }

// handle returns the key's handle in a session, and makes sure that a new one names the same key.
func (k *Key) handle(s *p11.Session) (pkcs11.ObjectHandle, error) {
	return s.Cached(k, func() (pkcs11.ObjectHandle, error) {
		object, err := s.FindKey(k.uri)
		if err != nil {
			return 0, err
		}
		other, err := s.IsOtherKey(object, k.public)
		if other {
			err = fault.New(fault.KeyNotFound, "%s now names another key in token %s", k.uri, k.pool).
				WithHint("put the right token back, or load the new key with its certificate")
		}
		return object, err
	})
}
