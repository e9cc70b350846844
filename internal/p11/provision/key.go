package provision

import (
	"context"
	"crypto/rand"
	"maps"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/p11/p11uri"
)

// KeyType is a kind of key that [Token.Generate] makes.
type KeyType string

// The key types.
const (
	RSA2048 KeyType = "rsa-2048"
	RSA3072 KeyType = "rsa-3072"
	RSA4096 KeyType = "rsa-4096"
	P256    KeyType = "p-256"
	P384    KeyType = "p-384"
	P521    KeyType = "p-521"
	Ed25519 KeyType = "ed25519"

	Brainpool256 KeyType = "brainpool-256"
	Brainpool384 KeyType = "brainpool-384"
	Brainpool512 KeyType = "brainpool-512"
)

var keyTypes = map[KeyType]struct {
	mechanism uint
	bits      int    // of an RSA key
	curve     string // of the others
}{
	RSA2048: {pkcs11.CKM_RSA_PKCS_KEY_PAIR_GEN, 2048, ""},
	RSA3072: {pkcs11.CKM_RSA_PKCS_KEY_PAIR_GEN, 3072, ""},
	RSA4096: {pkcs11.CKM_RSA_PKCS_KEY_PAIR_GEN, 4096, ""},
	P256:    {pkcs11.CKM_EC_KEY_PAIR_GEN, 0, p11.P256},
	P384:    {pkcs11.CKM_EC_KEY_PAIR_GEN, 0, p11.P384},
	P521:    {pkcs11.CKM_EC_KEY_PAIR_GEN, 0, p11.P521},
	Ed25519: {p11.MechEdwardsKeyGen, 0, p11.Ed25519},

	Brainpool256: {pkcs11.CKM_EC_KEY_PAIR_GEN, 0, p11.Brainpool256},
	Brainpool384: {pkcs11.CKM_EC_KEY_PAIR_GEN, 0, p11.Brainpool384},
	Brainpool512: {pkcs11.CKM_EC_KEY_PAIR_GEN, 0, p11.Brainpool512},
}

// KeySpec describes a new key.
type KeySpec struct {
	URI       string // its label as object=, and its id if that is not to be random
	Type      KeyType
	AlwaysPIN bool // the token is to want the PIN for each signature
}

// Generate makes a signing key that can never leave the token, and returns its URI. If
// the label or id is taken, the error's code is [fault.DestinationExists].
func (t *Token) Generate(ctx context.Context, spec KeySpec) (string, error) {
	kind, ok := keyTypes[spec.Type]
	if !ok {
		return "", fault.New(fault.InvalidRequest, "unknown key type %q", spec.Type).WithHint("the types are %v", slices.Sorted(maps.Keys(keyTypes)))
	}
	return t.create(ctx, spec.URI, func(s *p11.Session, public, private p11.Template) error {
		if kind.curve != "" {
			public[pkcs11.CKA_EC_PARAMS] = kind.curve
		} else {
			public[pkcs11.CKA_MODULUS_BITS] = kind.bits
			public[pkcs11.CKA_PUBLIC_EXPONENT] = []byte{1, 0, 1} // 65537
		}
		if spec.AlwaysPIN {
			private[pkcs11.CKA_ALWAYS_AUTHENTICATE] = true
		}
		return s.Call(func() error {
			_, _, err := s.API.GenerateKeyPair(s.Handle, []*pkcs11.Mechanism{{Mechanism: kind.mechanism}}, public.List(), private.List())
			return err
		})
	})
}

// create checks that a key's name is free, and calls store, which completes the templates of its
// two halves and makes the objects.
func (t *Token) create(ctx context.Context, uri string, store func(s *p11.Session, public, private p11.Template) error) (string, error) {
	name, err := p11uri.Parse(uri)
	if err != nil {
		return "", err
	}
	if name["object"] == "" {
		return "", fault.New(fault.InvalidRequest, "%s gives the new key no label", name).WithHint("add one, as in ';object=seal'")
	}
	if name["id"] == "" {
		name["id"] = rand.Text()[:16]
	}
	return p11.Do(ctx, t.pool, func(s *p11.Session) (string, error) {
		if err := t.checkFree(s, name); err != nil {
			return "", err
		}
		// tpm2-pkcs11 keeps CKA_VERIFY and CKA_DECRYPT in one bit. It answers a template that sets
		// them apart with CKR_GENERAL_ERROR, which from any other module means an outage.
		signOnly := s.Slot.URI["library-manufacturer"] != "tpm2-software.github.io"
		public, private := templates(name, signOnly)
		err := store(s, public, private)
		if signOnly && p11.RefusesTemplate(err) && t.checkFree(s, name) == nil {
			public, private = templates(name, false)
			err = store(s, public, private)
		}
		if err != nil {
			return "", t.pool.Explain(err) // this prevents a retry, as the key may have been stored
		}
		made := name.Token()
		made["token"] = s.Slot.URI["token"]
		made["object"] = name["object"]
		return made.String(), nil
	})
}

// checkFree logs in, and refuses a name whose label or id a private key has already.
func (t *Token) checkFree(s *p11.Session, name p11uri.URI) error {
	if err := s.Within(name); err != nil {
		return err
	}
	if err := s.NeedsPIN(); err != nil {
		return err
	}
	for _, part := range []p11uri.URI{name.Only("object"), name.Only("id")} {
		found, err := s.PrivateKeys(part)
		if err != nil {
			return err
		}
		if len(found) > 0 {
			return fault.New(fault.DestinationExists, "token %s already has a key %s", t.pool, part).
				WithHint("choose another name; keys are never replaced")
		}
	}
	return nil
}

// templates returns the attributes of a new key's two halves. The key can never leave the token.
// With signOnly, every use but signing is ruled out, where otherwise the token's defaults apply.
func templates(name p11uri.URI, signOnly bool) (public, private p11.Template) {
	public = p11.Named(pkcs11.CKO_PUBLIC_KEY, name)
	private = p11.Named(pkcs11.CKO_PRIVATE_KEY, name)
	maps.Copy(public, p11.Template{pkcs11.CKA_TOKEN: true, pkcs11.CKA_VERIFY: true})
	maps.Copy(private, p11.Template{
		pkcs11.CKA_TOKEN: true, pkcs11.CKA_PRIVATE: true, pkcs11.CKA_SENSITIVE: true, pkcs11.CKA_EXTRACTABLE: false, pkcs11.CKA_SIGN: true,
	})
	if signOnly {
		maps.Copy(public, p11.Template{pkcs11.CKA_ENCRYPT: false, pkcs11.CKA_WRAP: false})
		maps.Copy(private, p11.Template{pkcs11.CKA_DECRYPT: false, pkcs11.CKA_UNWRAP: false})
	}
	return public, private
}
