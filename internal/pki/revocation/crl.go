package revocation

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

const (
	oidDeltaCRL          = "2.5.29.27"
	oidDistributionPoint = "2.5.29.28"
	oidExpiredCertsOnCRL = "2.5.29.60"

	reasonRemoveFromCRL = 8
)

// crlIssuer returns a CRL's raw issuer without reading its entries, or nil.
func crlIssuer(der []byte) []byte {
	fields := ber.NewReader(der).Enter(ber.Sequence).Enter(ber.Sequence)
	fields.Optional(ber.Integer)
	fields.Next(ber.Sequence)
	return fields.Next(ber.Sequence).Raw
}

// readCRL returns what a CRL says of cert, following RFC 5280 §6.3.3 for direct CRLs.
func readCRL(der []byte, cert, issuer *x509.Certificate) (*answer, error) {
	if !certs.SameName(crlIssuer(der), cert.RawIssuer) {
		return nil, errUnrelated
	}
	if issuer.KeyUsage != 0 && issuer.KeyUsage&x509.KeyUsageCRLSign == 0 {
		return nil, fmt.Errorf("%q may not sign CRLs", issuer.Subject)
	}
	if err := certs.CheckSigned(der, issuer); err != nil {
		return nil, fmt.Errorf("it is not signed by %q: %w", issuer.Subject, err)
	}
	list, err := certs.ParseCRL(der)
	if err != nil {
		return nil, fmt.Errorf("it is damaged: %w", err)
	}
	a := &answer{thisUpdate: list.ThisUpdate, nextUpdate: list.NextUpdate}
	complete := true
	for _, extension := range list.Extensions {
		switch r := ber.NewReader(extension.Value); extension.Id.String() {
		case oidExpiredCertsOnCRL:
			a.keepsSince = r.Any().Time()
		case oidDeltaCRL:
			complete = false
		case oidDistributionPoint:
			covers, allReasons := scope(r.Enter(ber.Sequence), cert)
			if !covers || r.Err() != nil {
				return nil, errUnrelated
			}
			complete = complete && allReasons
		default:
			if extension.Critical {
				return nil, fmt.Errorf("it has the unknown critical extension %v", extension.Id)
			}
		}
	}
	for _, entry := range list.RevokedCertificateEntries {
		if entry.SerialNumber.Cmp(cert.SerialNumber) == 0 && entry.ReasonCode != reasonRemoveFromCRL {
			a.revoked, a.revokedAt = true, entry.RevocationTime
		}
	}
	if !complete && !a.revoked {
		return nil, errors.New("it lists only some of the revocations")
	}
	return a, nil
}

// scope reads an IssuingDistributionPoint (RFC 5280 §5.2.5). Without this check one partition
// of a CRL could vouch for a certificate that another lists.
func scope(fields *ber.Reader, cert *x509.Certificate) (covers, allReasons bool) {
	covers = true
	if point := fields.Optional(ber.Context); point.Present() {
		covers = slices.ContainsFunc(pointNames(point), func(name string) bool { return slices.Contains(certPoints(cert), name) })
	}
	onlyUsers, onlyCAs := fields.Optional(ber.Primitive+1).Present(), fields.Optional(ber.Primitive+2).Present()
	someReasons := fields.Optional(ber.Primitive + 3).Present()
	fields.Optional(ber.Primitive + 4) // indirect: the issuer's own entries still count
	onlyAttributes := fields.Optional(ber.Primitive + 5).Present()
	if onlyAttributes || onlyUsers && cert.IsCA || onlyCAs && !cert.IsCA {
		covers = false
	}
	return covers, !someReasons
}

// certPoints returns the encoded names of a certificate's distribution points. Its
// CRLDistributionPoints field would lack those that are directory names.
func certPoints(cert *x509.Certificate) (names []string) {
	for _, extension := range cert.Extensions {
		if extension.Id.String() == "2.5.29.31" {
			for point := range ber.NewReader(extension.Value).Any().All {
				if name := point.Children().Optional(ber.Context); name.Present() {
					names = append(names, pointNames(name)...)
				}
			}
		}
	}
	return names
}

func pointNames(point ber.Element) (names []string) {
	for name := range point.Children().Any().All {
		names = append(names, string(name.Raw))
	}
	return names
}
