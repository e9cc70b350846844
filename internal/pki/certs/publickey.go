package certs

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"math/big"

	"github.com/ProtonMail/go-crypto/brainpool"

	"github.com/signmill/signmill/internal/pki/ber"
)

const (
	oidX500RSA   = "2.5.8.1.1"
	arcBrainpool = "1.3.36.3.3.2.8.1.1." // RFC 5639 §4.1
)

// curves are those on which signatures can be checked, by their identifiers.
var curves = map[string]func() elliptic.Curve{
	"1.3.132.0.33":        elliptic.P224,
	"1.2.840.10045.3.1.7": elliptic.P256,
	"1.3.132.0.34":        elliptic.P384,
	"1.3.132.0.35":        elliptic.P521,
	arcBrainpool + "7":    brainpool.P256r1,
	arcBrainpool + "8":    brainpool.P256t1,
	arcBrainpool + "11":   brainpool.P384r1,
	arcBrainpool + "12":   brainpool.P384t1,
	arcBrainpool + "13":   brainpool.P512r1,
	arcBrainpool + "14":   brainpool.P512t1,
}

// ParsePublicKey is x509.ParsePKIXPublicKey for every key that [Parse] reads.
func ParsePublicKey(spki []byte) (crypto.PublicKey, error) {
	_, key, err := readKey(ber.NewReader(spki).Next(ber.Sequence))
	if err == nil && key == nil {
		return nil, errors.New("the key is of a type or on a curve that is not supported")
	}
	return key, err
}

// readKey reads a SubjectPublicKeyInfo. The key is nil if its type or curve is not supported.
func readKey(spki ber.Element) (x509.PublicKeyAlgorithm, crypto.PublicKey, error) {
	fields := spki.Children()
	algorithm := fields.Enter(ber.Sequence)
	oid := algorithm.Any().OID()
	bits := fields.Next(ber.BitString).Body
	if err := fields.Err(); err != nil {
		return 0, nil, err
	}
	bits = bits[min(1, len(bits)):] // the count of unused bits, which some writers get wrong

	switch {
	case oid == oidRSA || oid == oidPSS || oid == oidX500RSA || namesRSASignature(oid):
		key, err := readRSAKey(bits)
		return x509.RSA, key, err
	case oid == oidEd25519 && len(bits) == ed25519.PublicKeySize:
		return x509.Ed25519, ed25519.PublicKey(bits), nil
	case oid == oidEd25519:
		return 0, nil, errors.New("it has the wrong length for Ed25519")
	case oid == oidECKey:
		curve := readCurve(algorithm.Any())
		if curve == nil {
			return x509.ECDSA, nil, fields.Err()
		}
		key, err := readPoint(curve, bits)
		return x509.ECDSA, key, err
	}
	return x509.UnknownPublicKeyAlgorithm, nil, nil
}

func namesRSASignature(oid string) bool {
	for _, oids := range hashes {
		if oid == oids.rsa {
			return true
		}
	}
	return false
}

// unsigned reads a number that cannot be negative, with or without its leading zero.
func unsigned(e ber.Element) *big.Int { return new(big.Int).SetBytes(e.Body) }

func readRSAKey(der []byte) (*rsa.PublicKey, error) {
	numbers := ber.NewReader(der).Enter(ber.Sequence)
	modulus := unsigned(numbers.Next(ber.Integer))
	exponent := unsigned(numbers.Next(ber.Integer))
	switch {
	case numbers.Err() != nil:
		return nil, numbers.Err()
	case modulus.Sign() == 0 || exponent.Sign() == 0:
		return nil, errors.New("its RSA modulus or exponent is zero")
	case exponent.BitLen() > 63:
		return nil, errors.New("its RSA exponent has more than 63 bits")
	}
	return &rsa.PublicKey{N: modulus, E: int(exponent.Int64())}, nil
}

// readCurve returns a curve that is given by name or by its parameters (RFC 3279 §2.3.5), or nil.
// Parameters must be those of a known curve, the generator included: whoever may choose the
// generator can make any public key their own.
func readCurve(parameters ber.Element) elliptic.Curve {
	if parameters.Tag == ber.ObjectID {
		if curve, ok := curves[parameters.OID()]; ok {
			return curve()
		}
		return nil
	}
	fields := parameters.Children()
	fields.Next(ber.Integer) // version
	field := fields.Enter(ber.Sequence)
	field.Next(ber.ObjectID)
	prime := unsigned(field.Any())
	fields.Next(ber.Sequence) // the coefficients; the known curve's own are used
	generator := fields.Any().Octets()
	order := unsigned(fields.Next(ber.Integer))
	for _, known := range curves {
		curve := known()
		p := curve.Params()
		if p.P.Cmp(prime) != 0 || p.N.Cmp(order) != 0 {
			continue
		}
		if x, y := decodePoint(curve, generator); x != nil && x.Cmp(p.Gx) == 0 && y.Cmp(p.Gy) == 0 {
			return curve
		}
	}
	return nil
}

//nolint:staticcheck // the deprecated big.Int interface is the only one for curves outside the standard library
func readPoint(curve elliptic.Curve, point []byte) (*ecdsa.PublicKey, error) {
	x, y := decodePoint(curve, point)
	if x == nil {
		return nil, errors.New("it is not a point of its curve")
	}
	return &ecdsa.PublicKey{Curve: curve, X: x, Y: y}, nil
}

// decodePoint reads a point in any of the forms of X9.62. It returns nil unless it is on the curve.
//
//nolint:staticcheck // as in readPoint
func decodePoint(curve elliptic.Curve, point []byte) (x, y *big.Int) {
	prime := curve.Params().P
	width := (prime.BitLen() + 7) / 8
	switch {
	case len(point) == 1+2*width && (point[0] == 4 || point[0] == 6 || point[0] == 7):
		x = new(big.Int).SetBytes(point[1 : 1+width])
		y = new(big.Int).SetBytes(point[1+width:])
	case len(point) == 1+width && (point[0] == 2 || point[0] == 3):
		x = new(big.Int).SetBytes(point[1:])
		y = decompress(curve, x, uint(point[0]&1))
	}
	if y == nil || x.Cmp(prime) >= 0 || y.Cmp(prime) >= 0 || !curve.IsOnCurve(x, y) {
		return nil, nil
	}
	return x, y
}

// decompress solves y² = x³ + ax + b for the y with this lowest bit, or returns nil. Go's curves
// do not tell a, and the brainpool ones not b, so both are worked out from two known points.
//
//nolint:staticcheck // as in readPoint
func decompress(curve elliptic.Curve, x *big.Int, lowestBit uint) *big.Int {
	p := curve.Params()
	power := func(n *big.Int, exponent int64) *big.Int { return new(big.Int).Exp(n, big.NewInt(exponent), p.P) }
	difference := func(a, b *big.Int) *big.Int { return new(big.Int).Mod(new(big.Int).Sub(a, b), p.P) }

	// Each point gives a value of the straight line ax + b, which is y² - x³.
	x2, y2 := curve.Double(p.Gx, p.Gy)
	line1 := difference(power(p.Gy, 2), power(p.Gx, 3))
	line2 := difference(power(y2, 2), power(x2, 3))
	a := new(big.Int).ModInverse(difference(x2, p.Gx), p.P)
	a.Mul(a, difference(line2, line1))

	square := a.Mul(a, difference(x, p.Gx))
	square.Add(square, line1).Add(square, power(x, 3)).Mod(square, p.P)
	y := new(big.Int).ModSqrt(square, p.P)
	if y != nil && y.Bit(0) != lowestBit {
		y.Sub(p.P, y)
	}
	return y
}
