package provision

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509"
	"math/big"
	"strings"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

func isBrainpool(curve elliptic.Curve) bool {
	return curve != nil && strings.HasPrefix(curve.Params().Name, "brainpool")
}

// parsePrivateKey is x509.ParsePKCS8PrivateKey with the Brainpool curves (RFC 5958 §2, RFC 5915 §3).
//
//nolint:staticcheck // the deprecated big.Int interface is the only one for curves outside the standard library
func parsePrivateKey(der []byte) (any, error) {
	key, err := x509.ParsePKCS8PrivateKey(der)
	if err == nil {
		return key, nil
	}
	info := ber.NewReader(der).Enter(ber.Sequence)
	info.Next(ber.Integer) // version
	algorithm := info.Enter(ber.Sequence)
	algorithm.Next(ber.ObjectID)
	curve := certs.ParseCurve(algorithm.Any().Raw)
	ecKey := ber.NewReader(info.Any().Octets()).Enter(ber.Sequence)
	ecKey.Next(ber.Integer) // version
	scalar := new(big.Int).SetBytes(ecKey.Any().Octets())
	if !isBrainpool(curve) || scalar.Sign() == 0 || scalar.Cmp(curve.Params().N) >= 0 {
		return nil, err
	}
	x, y := curve.ScalarBaseMult(scalar.Bytes())
	return &ecdsa.PrivateKey{PublicKey: ecdsa.PublicKey{Curve: curve, X: x, Y: y}, D: scalar}, nil
}

// brainpoolValues returns a key's uncompressed point and its scalar, as PKCS#11 stores them.
//
//nolint:staticcheck // as in parsePrivateKey
func brainpoolValues(key *ecdsa.PrivateKey) (point, scalar []byte) {
	return elliptic.Marshal(key.Curve, key.X, key.Y), key.D.FillBytes(make([]byte, key.Params().BitSize/8))
}
