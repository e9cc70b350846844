package provision

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"maps"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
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
}

// KeySpec describes a new key.
type KeySpec struct {
	URI       string // its label as object=, and its id if that is not to be random
	Type      KeyType
	AlwaysPIN bool // the token is to want the PIN for each signature
}

// Generate makes a key that can only sign and can never leave the token, and returns its URI. If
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
			public[pkcs11.CKA_MODULUS_BITS], public[pkcs11.CKA_PUBLIC_EXPONENT] = kind.bits, []byte{1, 0, 1}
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

// create checks that a key's name is free, and has store complete and store its two halves.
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
		if err := writable(s, name); err != nil {
			return "", err
		}
		for _, part := range []p11uri.URI{name.Only("object"), name.Only("id")} {
			found, err := s.Find(p11.Named(pkcs11.CKO_PRIVATE_KEY, part))
			if err != nil {
				return "", err
			}
			if len(found) > 0 {
				return "", fault.New(fault.DestinationExists, "token %s already has a key %s", t.pool, part).
					WithHint("choose another name; keys are never replaced")
			}
		}
		public, private := p11.Named(pkcs11.CKO_PUBLIC_KEY, name), p11.Named(pkcs11.CKO_PRIVATE_KEY, name)
		maps.Copy(public, p11.Template{pkcs11.CKA_TOKEN: true, pkcs11.CKA_VERIFY: true, pkcs11.CKA_ENCRYPT: false, pkcs11.CKA_WRAP: false})
		maps.Copy(private, p11.Template{
			pkcs11.CKA_TOKEN: true, pkcs11.CKA_PRIVATE: true, pkcs11.CKA_SENSITIVE: true, pkcs11.CKA_EXTRACTABLE: false,
			pkcs11.CKA_SIGN: true, pkcs11.CKA_DECRYPT: false, pkcs11.CKA_UNWRAP: false,
		})
		if err := store(s, public, private); err != nil {
			return "", t.pool.Explain(err) // no second attempt: the first may have stored the key
		}
		made := name.Token()
		made["token"], made["object"] = s.Slot.URI["token"], name["object"]
		return made.String(), nil
	})
}

func writable(s *p11.Session, name p11uri.URI) error {
	if err := cmp.Or(s.Within(name), s.NeedsPIN()); err != nil {
		return err
	}
	return s.Login()
}

// Request returns a certificate request (PKCS#10, in DER) that the key has signed in the token.
func (t *Token) Request(ctx context.Context, keyURI string, template *x509.CertificateRequest) ([]byte, error) {
	signer, err := hsm.Open(t.config)
	if err != nil {
		return nil, err
	}
	defer signer.Close()
	key, err := signer.Key(ctx, keyURI)
	if err != nil {
		return nil, err
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, template, key)
	if fault.CodeOf(err) == fault.DisallowedAlgorithm && template.SignatureAlgorithm == x509.UnknownSignatureAlgorithm {
		// The key may be fixed to one algorithm other than the default, as Google's are.
		for _, algorithm := range []x509.SignatureAlgorithm{
			x509.SHA256WithRSAPSS, x509.SHA384WithRSAPSS, x509.SHA512WithRSAPSS, x509.SHA384WithRSA, x509.SHA512WithRSA,
		} {
			other := *template
			other.SignatureAlgorithm = algorithm
			if der, err := x509.CreateCertificateRequest(rand.Reader, &other, key); err == nil {
				return der, nil
			}
		}
	}
	return der, err
}
