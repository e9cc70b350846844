package p11

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"math/big"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/pki/certs"
)

// Ed25519 came with PKCS#11 3.0, which the binding predates.
const (
	KeyEdwards        = 0x40   // CKK_EC_EDWARDS
	MechEdwardsKeyGen = 0x1055 // CKM_EC_EDWARDS_KEY_PAIR_GEN
	MechEdDSA         = 0x1057 // CKM_EDDSA
)

// Values of CKA_EC_PARAMS, in DER.
const (
	P256        = "\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"
	P384        = "\x06\x05\x2b\x81\x04\x00\x22"
	P521        = "\x06\x05\x2b\x81\x04\x00\x23"
	Ed25519     = "\x06\x03\x2b\x65\x70"
	Ed25519Name = "\x13\x0cedwards25519" // the other spelling
)

// PublicKey returns the public half of a private key. Tokens keep it in the private object, in a
// public one of the same name, or only in a certificate.
func (s *Session) PublicKey(private pkcs11.ObjectHandle) (crypto.PublicKey, error) {
	own, err := s.Read(private, pkcs11.CKA_LABEL, pkcs11.CKA_ID, pkcs11.CKA_MODULUS, pkcs11.CKA_PUBLIC_EXPONENT, pkcs11.CKA_PUBLIC_KEY_INFO)
	if err != nil {
		return nil, err
	}
	if key := decodePublic(own); key != nil {
		return key, nil
	}
	// A YubiKey labels each object of a pair differently, and AWS CloudHSM leaves ids empty.
	name := own.Name()
	for _, uri := range []p11uri.URI{name, name.Only("id")} {
		for _, class := range []uint{pkcs11.CKO_PUBLIC_KEY, pkcs11.CKO_CERTIFICATE} {
			found, err := s.Find(Named(class, uri))
			if err != nil {
				return nil, err
			}
			if len(found) != 1 {
				continue
			}
			values, err := s.Read(found[0], pkcs11.CKA_MODULUS, pkcs11.CKA_PUBLIC_EXPONENT, pkcs11.CKA_EC_PARAMS, pkcs11.CKA_EC_POINT, pkcs11.CKA_VALUE)
			if err != nil {
				return nil, err
			}
			if key := decodePublic(values); key != nil {
				return key, nil
			}
		}
	}
	return nil, fault.New(fault.KeyNotFound, "key %s has no public half of type RSA, P-256, P-384, P-521 or Ed25519 in token %s", name, s.pool).
		WithHint("store its public key or its certificate in the token, with the same id")
}

// decodePublic returns nil if the values hold no key of a type that we sign with.
func decodePublic(v Values) crypto.PublicKey {
	if n, e := v[pkcs11.CKA_MODULUS], new(big.Int).SetBytes(v[pkcs11.CKA_PUBLIC_EXPONENT]); len(n) > 0 && e.Sign() > 0 && e.BitLen() < 32 {
		return &rsa.PublicKey{N: new(big.Int).SetBytes(n), E: int(e.Int64())}
	}
	// The point should be wrapped in an OCTET STRING, but some modules give it bare. A bare point
	// can look like a wrapped one, so both readings are tried.
	point := v[pkcs11.CKA_EC_POINT]
	var inner []byte
	if rest, err := asn1.Unmarshal(point, &inner); err != nil || len(rest) > 0 {
		inner = nil
	}
	for _, point := range [][]byte{inner, point} {
		if key := decodePoint(string(v[pkcs11.CKA_EC_PARAMS]), point); key != nil {
			return key
		}
	}
	key, _ := x509.ParsePKIXPublicKey(v[pkcs11.CKA_PUBLIC_KEY_INFO])
	if cert, err := certs.Parse(v[pkcs11.CKA_VALUE]); err == nil {
		key = cert.PublicKey
	}
	switch key.(type) {
	case *rsa.PublicKey, *ecdsa.PublicKey, ed25519.PublicKey:
		return key
	}
	return nil
}

func decodePoint(params string, point []byte) crypto.PublicKey {
	if (params == Ed25519 || params == Ed25519Name) && len(point) == ed25519.PublicKeySize {
		return ed25519.PublicKey(point)
	}
	if curve, ok := map[string]elliptic.Curve{P256: elliptic.P256(), P384: elliptic.P384(), P521: elliptic.P521()}[params]; ok {
		if key, err := ecdsa.ParseUncompressedPublicKey(curve, point); err == nil {
			return key
		}
	}
	return nil
}

// SameKey reports whether two public keys are equal.
func SameKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}
