package certs

import (
	"crypto/x509"

	"github.com/signmill/signmill/internal/pki/ber"
)

// ParseCRL is x509.ParseRevocationList for the lists of any issuer whose certificate [Parse]
// reads, and for lists of version 1. Check the signature with [CheckSigned].
func ParseCRL(der []byte) (*x509.RevocationList, error) {
	list, strictErr := x509.ParseRevocationList(der)
	if strictErr == nil {
		return list, nil
	}
	whole := ber.NewReader(der).Next(ber.Sequence)
	tbs := whole.Children().Next(ber.Sequence)
	fields := tbs.Children()
	fields.Optional(ber.Integer) // version
	algorithm := fields.Next(ber.Sequence)
	issuer := fields.Next(ber.Sequence)
	name, err := strictName(issuer)
	if err != nil {
		return nil, strictErr
	}
	list, err = x509.ParseRevocationList(ber.Seq(ber.Seq(ber.Int(1), algorithm.Raw, name, fields.Rest()), algorithm.Raw, ber.Bits(nil)))
	if err != nil {
		return nil, err
	}
	list.Raw = whole.Raw
	list.RawTBSRevocationList = tbs.Raw
	list.RawIssuer = issuer.Raw
	return list, nil
}
