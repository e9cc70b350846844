package certs

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"

	"github.com/signmill/signmill/internal/pki/ber"
)

// ParseCurve reads ECParameters (RFC 5480 §2.1.1). It returns nil for a curve that is not known.
func ParseCurve(der []byte) elliptic.Curve { return readCurve(ber.NewReader(der).Any()) }

// CurveID returns the DER of a curve's object identifier, or nil for a curve that is not known.
func CurveID(curve elliptic.Curve) []byte {
	for oid, known := range curves {
		if known() == curve {
			return ber.OID(oid)
		}
	}
	return nil
}

// ECPublicKeyInfo returns the SubjectPublicKeyInfo for ECParameters and an encoded point.
func ECPublicKeyInfo(parameters, point []byte) []byte {
	return ber.Seq(ber.Seq(ber.OID(oidECKey), parameters), ber.Bits(point))
}

// MarshalPublicKey is x509.MarshalPKIXPublicKey with the Brainpool curves.
func MarshalPublicKey(key crypto.PublicKey) ([]byte, error) {
	if key, ok := key.(*ecdsa.PublicKey); ok && CurveID(key.Curve) != nil {
		//nolint:staticcheck // as in readPoint
		return ECPublicKeyInfo(CurveID(key.Curve), elliptic.Marshal(key.Curve, key.X, key.Y)), nil
	}
	return x509.MarshalPKIXPublicKey(key)
}
