package provision

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"maps"
	"math/big"

	"github.com/miekg/pkcs11"
	"software.sslmate.com/src/go-pkcs12"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/pki/certs"
)

// ImportPKCS12 stores the key and chain of a .p12 file under a new label, from where the key cannot
// be read back. It returns the key's URI and the chain.
func (t *Token) ImportPKCS12(ctx context.Context, keyURI string, data []byte, password string) (string, []*x509.Certificate, error) {
	key, first, others, err := pkcs12.DecodeChain(data, password)
	if errors.Is(err, pkcs12.ErrIncorrectPassword) {
		return "", nil, fault.New(fault.PasswordRequired, "the password does not open the PKCS#12 file").
			WithHint("give the file's own password, which is not the token's PIN")
	}
	if err != nil {
		return "", nil, fault.New(fault.InvalidRequest, "not a readable PKCS#12 file with one key and its certificate: %w", err).
			WithHint("`openssl pkcs12 -export -inkey KEY -in CERT` writes one")
	}
	public, private, err := keyTemplates(key)
	if err != nil {
		return "", nil, err
	}
	// A file whose certificates do not fit is refused before anything is stored.
	chain, err := certs.Order(key.(crypto.Signer).Public(), append(others, first))
	if err != nil {
		return "", nil, err
	}
	uri, err := t.create(ctx, keyURI, func(s *p11.Session, publicBase, privateBase p11.Template) error {
		maps.Copy(public, publicBase)
		maps.Copy(private, privateBase)
		return s.Call(func() error {
			object, err := s.API.CreateObject(s.Handle, private.List())
			if err != nil {
				return err
			}
			if _, err = s.API.CreateObject(s.Handle, public.List()); err != nil {
				return errors.Join(err, s.API.DestroyObject(s.Handle, object))
			}
			return nil
		})
	})
	if err != nil {
		return "", nil, err
	}
	chain, err = t.ImportCertificates(ctx, uri, chain)
	return uri, chain, err
}

func keyTemplates(key any) (public, private p11.Template, err error) {
	switch key := key.(type) {
	case *rsa.PrivateKey:
		if key.N.BitLen() < 2048 || len(key.Primes) != 2 {
			break
		}
		public = p11.Template{
			pkcs11.CKA_KEY_TYPE: pkcs11.CKK_RSA, pkcs11.CKA_MODULUS: key.N.Bytes(), pkcs11.CKA_PUBLIC_EXPONENT: big.NewInt(int64(key.E)).Bytes(),
		}
		private = p11.Template{
			pkcs11.CKA_PRIVATE_EXPONENT: key.D.Bytes(), pkcs11.CKA_PRIME_1: key.Primes[0].Bytes(), pkcs11.CKA_PRIME_2: key.Primes[1].Bytes(),
			pkcs11.CKA_EXPONENT_1: key.Precomputed.Dp.Bytes(), pkcs11.CKA_EXPONENT_2: key.Precomputed.Dq.Bytes(),
			pkcs11.CKA_COEFFICIENT: key.Precomputed.Qinv.Bytes(),
		}
		maps.Copy(private, public)
		return public, private, nil
	case *ecdsa.PrivateKey:
		exchange, err := key.ECDH() // for its encodings; it refuses P-224
		if err != nil {
			break
		}
		curve := map[string]string{"P-256": p11.P256, "P-384": p11.P384, "P-521": p11.P521}[key.Params().Name]
		return curveTemplates(pkcs11.CKK_EC, curve, exchange.PublicKey().Bytes(), exchange.Bytes())
	case ed25519.PrivateKey:
		return curveTemplates(p11.KeyEdwards, p11.Ed25519, key.Public().(ed25519.PublicKey), key.Seed())
	}
	return nil, nil, fault.New(fault.DisallowedAlgorithm, "the PKCS#12 file's key is of a type or size that is not allowed").
		WithHint("use RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519")
}

func curveTemplates(keyType uint, curve string, point, scalar []byte) (public, private p11.Template, err error) {
	wrapped, err := asn1.Marshal(point)
	return p11.Template{pkcs11.CKA_KEY_TYPE: keyType, pkcs11.CKA_EC_PARAMS: curve, pkcs11.CKA_EC_POINT: wrapped},
		p11.Template{pkcs11.CKA_KEY_TYPE: keyType, pkcs11.CKA_EC_PARAMS: curve, pkcs11.CKA_VALUE: scalar}, err
}
