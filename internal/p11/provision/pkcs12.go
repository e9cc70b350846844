package provision

import (
	"context"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"maps"
	"math/big"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/pki/certs"
)

// ImportPKCS12 stores the key and chain of a .p12 file under a new label, from where the key cannot
// be read back. It returns the key's URI and the chain.
func (t *Token) ImportPKCS12(ctx context.Context, keyURI string, data []byte, password string) (string, []*x509.Certificate, error) {
	file, err := ReadPKCS12(ctx, data, password)
	if err != nil {
		return "", nil, err
	}
	return t.Import(ctx, keyURI, file)
}

// Import is [Token.ImportPKCS12] for a file that has been read.
func (t *Token) Import(ctx context.Context, keyURI string, file *PKCS12) (string, []*x509.Certificate, error) {
	public, private := maps.Clone(file.public), maps.Clone(file.private)
	uri, err := t.create(ctx, keyURI, func(s *p11.Session, publicBase, privateBase p11.Template) error {
		maps.Copy(public, publicBase)
		maps.Copy(private, privateBase)
		return s.Call(func() error {
			object, err := s.API.CreateObject(s.Handle, private.List())
			if err != nil {
				return err
			}
			_, err = s.API.CreateObject(s.Handle, public.List())
			if err != nil {
				return errors.Join(err, s.API.DestroyObject(s.Handle, object))
			}
			return nil
		})
	})
	if err != nil {
		return "", nil, err
	}
	chain, err := t.ImportCertificates(ctx, uri, file.Chain)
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
		if isBrainpool(key.Curve) {
			point, scalar := brainpoolValues(key)
			return curveTemplates(pkcs11.CKK_EC, string(certs.CurveID(key.Curve)), point, scalar)
		}
		exchange, err := key.ECDH() // for its encodings; it refuses P-224
		if err != nil {
			break
		}
		return curveTemplates(pkcs11.CKK_EC, string(certs.CurveID(key.Curve)), exchange.PublicKey().Bytes(), exchange.Bytes())
	case ed25519.PrivateKey:
		return curveTemplates(p11.KeyEdwards, p11.Ed25519, key.Public().(ed25519.PublicKey), key.Seed())
	}
	return nil, nil, fault.New(fault.DisallowedAlgorithm, "the PKCS#12 file's key is of a type or size that is not allowed").
		WithHint("use RSA of 2048 bits or more, P-256, P-384, P-521, Brainpool or Ed25519")
}

func curveTemplates(keyType uint, curve string, point, scalar []byte) (public, private p11.Template, err error) {
	wrapped, err := asn1.Marshal(point)
	return p11.Template{pkcs11.CKA_KEY_TYPE: keyType, pkcs11.CKA_EC_PARAMS: curve, pkcs11.CKA_EC_POINT: wrapped},
		p11.Template{pkcs11.CKA_KEY_TYPE: keyType, pkcs11.CKA_EC_PARAMS: curve, pkcs11.CKA_VALUE: scalar}, err
}
