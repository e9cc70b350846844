package revocation

import (
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

const (
	oidReasonCode            = "2.5.29.21"
	oidDeltaCRL              = "2.5.29.27"
	oidDistributionPoint     = "2.5.29.28"
	oidCRLDistributionPoints = "2.5.29.31"
	oidExpiredCertsOnCRL     = "2.5.29.60"

	reasonRemoveFromCRL = 8
)

// crlIssuer returns a CRL's raw issuer without reading its entries, or nil.
func crlIssuer(der []byte) []byte {
	fields := ber.NewReader(der).Enter(ber.Sequence).Enter(ber.Sequence)
	fields.Optional(ber.Integer)
	fields.Next(ber.Sequence)
	return fields.Next(ber.Sequence).Raw
}

// crl is a CRL of version 1 or 2 whose entries are left encoded. Parsed, those of a national CA
// would take hundreds of MiB.
type crl struct {
	*x509.RevocationList // without entries
	entries              ber.Element
}

// parseCRL checks no signature.
func parseCRL(der []byte) (*crl, error) {
	r := ber.NewReader(der)
	whole := r.Enter(ber.Sequence)
	fields := whole.Enter(ber.Sequence)
	version := fields.Optional(ber.Integer)
	algorithm := fields.Next(ber.Sequence)
	issuer := fields.Next(ber.Sequence)
	var dates []byte // thisUpdate, and nextUpdate if there is one
	for range 2 {
		dates = append(dates, fields.Optional(ber.UTCTime).Raw...)
		dates = append(dates, fields.Optional(ber.GeneralizedTime).Raw...)
	}
	entries := fields.Optional(ber.Sequence)
	if r.Err() != nil {
		return nil, r.Err()
	}
	header := ber.Seq(version.Raw, algorithm.Raw, issuer.Raw, dates, fields.Rest())
	list, err := certs.ParseCRL(ber.Seq(header, whole.Rest()))
	if err != nil {
		return nil, err
	}
	return &crl{list, entries}, nil
}

// find looks for a serial number among the entries.
func (c *crl) find(serial *big.Int) (revoked bool, at time.Time, err error) {
	for entry := range c.entries.All {
		fields := entry.Children()
		if fields.Next(ber.Integer).BigInt().Cmp(serial) != 0 {
			continue
		}
		date := fields.Any().Time()
		if entryReason(fields.Optional(ber.Sequence)) != reasonRemoveFromCRL {
			revoked = true
			at = date
		}
	}
	return revoked, at, c.entries.Err()
}

// entryReason returns the CRLReason in an entry's extensions, or zero for "unspecified".
func entryReason(extensions ber.Element) int {
	for extension := range extensions.All {
		fields := extension.Children()
		if fields.Any().OID() == oidReasonCode {
			fields.Optional(ber.Boolean) // critical
			return fields.Enter(ber.OctetString).Any().Int()
		}
	}
	return 0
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
	list, err := parseCRL(der)
	if err != nil {
		return nil, fmt.Errorf("it is damaged: %w", err)
	}
	a := &answer{thisUpdate: list.ThisUpdate, nextUpdate: list.NextUpdate}
	complete := true
	for _, extension := range list.Extensions {
		r := ber.NewReader(extension.Value)
		switch extension.Id.String() {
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
	a.revoked, a.revokedAt, err = list.find(cert.SerialNumber)
	if err != nil {
		return nil, fmt.Errorf("it is damaged: %w", err)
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
	onlyUsers := fields.Optional(ber.Primitive + 1).Present()
	onlyCAs := fields.Optional(ber.Primitive + 2).Present()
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
		if extension.Id.String() == oidCRLDistributionPoints {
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
