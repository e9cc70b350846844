package certs

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/internal/pki/ber"
)

const (
	oidSubjectKeyID     = "2.5.29.14"
	oidAlternativeName  = "2.5.29.17"
	oidDistribution     = "2.5.29.31"
	oidPolicies         = "2.5.29.32"
	oidAuthorityKeyID   = "2.5.29.35"
	oidExtendedKeyUsage = "2.5.29.37"
	oidAuthorityAccess  = "1.3.6.1.5.5.7.1.1"

	// maxItems bounds the extensions of a certificate, and the members of each that are tried.
	maxItems = 256
)

var (
	// hints only help to find an issuer or a revocation status. Losing one widens nothing.
	hints = []string{oidSubjectKeyID, oidAuthorityKeyID, oidAuthorityAccess, oidDistribution}

	// lists are the extensions from which a malformed member can be dropped without changing the others.
	lists = []string{oidAlternativeName, oidDistribution, oidPolicies, oidExtendedKeyUsage, oidAuthorityAccess}
)

// Extension returns a certificate's extension. Its Value is nil if there is none.
func Extension(cert *x509.Certificate, oid string) pkix.Extension {
	for _, extension := range cert.Extensions {
		if extension.Id.String() == oid {
			return extension
		}
	}
	return pkix.Extension{}
}

// OnlyStampsTime reports whether timestamping is a certificate's only extended key usage, and is
// marked critical (RFC 3161 §2.3).
func OnlyStampsTime(cert *x509.Certificate) bool {
	return slices.Equal(cert.ExtKeyUsage, []x509.ExtKeyUsage{x509.ExtKeyUsageTimeStamping}) &&
		len(cert.UnknownExtKeyUsage) == 0 && Extension(cert, oidExtendedKeyUsage).Critical
}

// extensionSet is a certificate's extensions, sorted by what crypto/x509 can do with them.
type extensionSet struct {
	original []pkix.Extension
	strict   [][]byte // in a form that crypto/x509 accepts

	// unreadable may limit the certificate in a way that cannot be known. They count as unhandled
	// critical extensions: the key can be pinned, but no path through it is valid.
	unreadable []asn1.ObjectIdentifier
}

func readExtensions(list ber.Element) (set extensionSet, err error) {
	if !list.Present() {
		return set, nil
	}
	seen := map[string][]byte{}
	for element := range list.All {
		fields := element.Children()
		oid := fields.Any().OID()
		critical := slices.ContainsFunc(fields.Optional(ber.Boolean).Body, func(b byte) bool { return b != 0 })
		value := fields.Any().Octets()
		id := smallOID(oid)
		earlier, repeated := seen[oid]
		switch {
		case fields.Err() != nil:
			return set, fields.Err()
		case len(seen) == maxItems:
			return set, fmt.Errorf("there are more than %d", maxItems)
		case id == nil && critical:
			return set, fmt.Errorf("%s is critical, and is not understood", oid)
		case id == nil, repeated && bytes.Equal(earlier, value):
			continue
		}
		var strict []byte
		if !repeated {
			seen[oid] = value
			set.original = append(set.original, pkix.Extension{Id: id, Critical: critical, Value: value})
			strict = strictExtension(oid, critical, value)
		}
		if strict != nil {
			set.strict = append(set.strict, strict)
		} else if !slices.Contains(hints, oid) {
			set.unreadable = append(set.unreadable, id)
		}
	}
	return set, list.Err()
}

// strictExtension returns as much of an extension as crypto/x509 accepts, or nil.
func strictExtension(oid string, critical bool, value []byte) []byte {
	var flag []byte
	if critical && !slices.Contains(hints, oid) {
		flag = ber.Encode(ber.Boolean, []byte{0xFF})
	}
	accepted := func(value []byte) []byte {
		extension := ber.Seq(ber.OID(oid), flag, ber.Octets(value))
		if !acceptsExtension(extension) {
			return nil
		}
		return extension
	}
	if extension := accepted(value); extension != nil {
		return extension
	}
	r := ber.NewReader(value)
	normal := ber.Normalize(r.Any())
	if r.Err() != nil {
		return nil
	}
	if extension := accepted(normal); extension != nil || !slices.Contains(lists, oid) {
		return extension
	}

	var members [][]byte
	tried := 0
	for member := range ber.NewReader(normal).Any().All {
		tried++
		switch {
		case tried > maxItems:
			return nil
		case slices.ContainsFunc(members, func(m []byte) bool { return bytes.Equal(m, member.Raw) }):
		case accepted(ber.Seq(member.Raw)) != nil:
			members = append(members, member.Raw)
		case oid == oidExtendedKeyUsage: // an empty list would allow every use
			members = append(members, ber.OID(oidExample))
		}
	}
	return accepted(ber.Seq(members...))
}

func acceptsExtension(extension []byte) bool {
	date := ber.Time(time.Unix(0, 0))
	blank := strictCopy{algorithm: ber.Seq(ber.OID(oidExample)), issuer: ber.Seq(), validity: ber.Seq(date, date), subject: ber.Seq()}
	_, err := blank.parse(extension)
	return err == nil
}

// smallOID returns an identifier in the type of crypto/x509, or nil if an arc is too large for
// that, as one made from a UUID is.
func smallOID(dotted string) (oid asn1.ObjectIdentifier) {
	for arc := range strings.SplitSeq(dotted, ".") {
		n, err := strconv.ParseUint(arc, 10, 31)
		if err != nil {
			return nil
		}
		oid = append(oid, int(n))
	}
	return oid
}
