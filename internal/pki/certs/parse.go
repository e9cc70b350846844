// Package certs reads certificates and checks what they sign.
//
// Start with [Load] for a file and [Parse] for DER. They exist because crypto/x509 gives no key
// for id-RSASSA-PSS, and refuses brainpool curves and negative serials, all of which European
// signing certificates have. For such certificates use [CheckIssued], not the methods of x509.
package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"errors"
	"math/big"

	"github.com/ProtonMail/go-crypto/brainpool"

	"github.com/signmill/signmill/internal/pki/ber"
)

// Parse is x509.ParseCertificate for a wider range of certificates. The Raw fields are always
// the certificate's true bytes.
func Parse(der []byte) (*x509.Certificate, error) {
	cert, err := x509.ParseCertificate(der)
	if err == nil && cert.PublicKey != nil {
		return cert, nil
	}
	if unusual, otherErr := parseUnusual(der); otherErr == nil {
		return unusual, nil
	}
	return cert, err
}

// ParseAll parses a list, such as a JWS's x5c. With an error it returns those that came before.
func ParseAll(list [][]byte) (all []*x509.Certificate, _ error) {
	for _, der := range list {
		cert, err := Parse(der)
		if err != nil {
			return all, err
		}
		all = append(all, cert)
	}
	return all, nil
}

// Raw is the inverse of [ParseAll].
func Raw(all []*x509.Certificate) (list [][]byte) {
	for _, cert := range all {
		list = append(list, cert.Raw)
	}
	return list
}

// parseUnusual lets crypto/x509 parse a copy whose serial and key it understands, and then
// puts the true ones back.
func parseUnusual(der []byte) (*x509.Certificate, error) {
	r := ber.NewReader(der)
	outer := r.Enter(ber.Sequence)
	r.End()
	tbs := outer.Next(ber.Sequence)
	fields := tbs.Children()
	version, serial := fields.Optional(ber.Context), fields.Next(ber.Integer).BigInt()
	algorithm, issuer, validity, subject := fields.Any(), fields.Any(), fields.Any(), fields.Any()
	spki := fields.Next(ber.Sequence)
	standIn, key := readKey(spki)
	if r.Err() != nil {
		return nil, r.Err()
	}
	plain := ber.Seq(version.Raw, ber.Int(1), algorithm.Raw, issuer.Raw, validity.Raw, subject.Raw, standIn, fields.Rest())
	cert, err := x509.ParseCertificate(ber.Seq(plain, outer.Rest()))
	if err != nil {
		return nil, err
	}
	cert.Raw, cert.RawTBSCertificate, cert.RawSubjectPublicKeyInfo, cert.SerialNumber = der, tbs.Raw, spki.Raw, serial
	if key != nil {
		cert.PublicKeyAlgorithm, cert.PublicKey = x509.ECDSA, key
	}
	return cert, nil
}

// readKey returns a SubjectPublicKeyInfo that crypto/x509 accepts, and the key itself if that
// package cannot make it.
func readKey(spki ber.Element) (standIn []byte, key *ecdsa.PublicKey) {
	fields := spki.Children()
	algorithm, bits := fields.Enter(ber.Sequence), fields.Next(ber.BitString)
	switch algorithm.Any().OID() {
	case oidRSA, oidPSS:
		return ber.Seq(ber.Seq(ber.OID(oidRSA), ber.Encode(ber.Null)), bits.Raw), nil
	case oidECKey:
		name := algorithm.Any()
		if curve := brainpoolCurve(name.OID()); curve != nil {
			return ber.Seq(ber.Seq(name.Raw), bits.Raw), readPoint(curve, bits)
		}
	}
	return spki.Raw, nil
}

//nolint:staticcheck // the deprecated big.Int interface is the only one for curves outside the standard library
func readPoint(curve elliptic.Curve, bits ber.Element) *ecdsa.PublicKey {
	point, width := bits.Bits(), curve.Params().BitSize/8
	if len(point) == 1+2*width && point[0] == 4 {
		x, y := new(big.Int).SetBytes(point[1:1+width]), new(big.Int).SetBytes(point[1+width:])
		if p := curve.Params().P; x.Cmp(p) < 0 && y.Cmp(p) < 0 && curve.IsOnCurve(x, y) {
			return &ecdsa.PublicKey{Curve: curve, X: x, Y: y}
		}
	}
	bits.Fail(errors.New("its key is not a point of its curve"))
	return nil
}

func brainpoolCurve(oid string) elliptic.Curve {
	const arc = "1.3.36.3.3.2.8.1.1." // RFC 5639 §4.1
	switch oid {
	case arc + "7":
		return brainpool.P256r1()
	case arc + "8":
		return brainpool.P256t1()
	case arc + "11":
		return brainpool.P384r1()
	case arc + "12":
		return brainpool.P384t1()
	case arc + "13":
		return brainpool.P512r1()
	case arc + "14":
		return brainpool.P512t1()
	}
	return nil
}
