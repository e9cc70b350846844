package p11

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/asn1"
	"math/big"

	"github.com/miekg/pkcs11"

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
	P256         = "\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"
	P384         = "\x06\x05\x2b\x81\x04\x00\x22"
	P521         = "\x06\x05\x2b\x81\x04\x00\x23"
	Brainpool256 = "\x06\x09\x2b\x24\x03\x03\x02\x08\x01\x01\x07" // brainpoolP256r1 (RFC 5639 §4.1)
	Brainpool384 = "\x06\x09\x2b\x24\x03\x03\x02\x08\x01\x01\x0b"
	Brainpool512 = "\x06\x09\x2b\x24\x03\x03\x02\x08\x01\x01\x0d"
	Ed25519      = "\x06\x03\x2b\x65\x70"
	Ed25519Name  = "\x13\x0cedwards25519" // the other spelling
)

// keyAttributes are those in which a key object may hold a public key.
var keyAttributes = []uint{
	pkcs11.CKA_MODULUS, pkcs11.CKA_PUBLIC_EXPONENT, pkcs11.CKA_EC_PARAMS, pkcs11.CKA_EC_POINT, pkcs11.CKA_PUBLIC_KEY_INFO,
}

// decodePublic returns nil if the values hold no key of a type that Signmill signs with.
func decodePublic(v Values) crypto.PublicKey {
	modulus := new(big.Int).SetBytes(v[pkcs11.CKA_MODULUS])
	exponent := new(big.Int).SetBytes(v[pkcs11.CKA_PUBLIC_EXPONENT])
	if modulus.Sign() > 0 && exponent.Sign() > 0 && exponent.BitLen() < 32 {
		return &rsa.PublicKey{N: modulus, E: int(exponent.Int64())}
	}
	// The point should be wrapped in an OCTET STRING, but some modules give it bare. A bare point
	// can look like a wrapped one, so both readings are tried.
	bare := v[pkcs11.CKA_EC_POINT]
	var unwrapped []byte
	if rest, err := asn1.Unmarshal(bare, &unwrapped); err != nil || len(rest) > 0 {
		unwrapped = nil
	}
	for _, point := range [][]byte{unwrapped, bare} {
		if key := decodePoint(v[pkcs11.CKA_EC_PARAMS], point); key != nil {
			return key
		}
	}
	key, _ := certs.ParsePublicKey(v[pkcs11.CKA_PUBLIC_KEY_INFO]) // most tokens leave it empty
	switch key.(type) {
	case *rsa.PublicKey, *ecdsa.PublicKey, ed25519.PublicKey:
		return key
	}
	return nil
}

func decodePoint(params, point []byte) crypto.PublicKey {
	if isEd25519(params) && len(point) == ed25519.PublicKeySize {
		return ed25519.PublicKey(point)
	}
	key, err := certs.ParsePublicKey(certs.ECPublicKeyInfo(params, point))
	if err != nil {
		return nil
	}
	return key
}

func isEd25519(params []byte) bool { return string(params) == Ed25519 || string(params) == Ed25519Name }

// SameKey reports whether two public keys are equal.
func SameKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}
