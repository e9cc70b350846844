package cms

import (
	"fmt"
	"slices"

	"github.com/signmill/signmill/internal/pki/ber"
)

// Attribute types.
const (
	oidContentType      = "1.2.840.113549.1.9.3"
	oidMessageDigest    = "1.2.840.113549.1.9.4"
	oidSigningTime      = "1.2.840.113549.1.9.5"
	oidCountersignature = "1.2.840.113549.1.9.6"
	oidSigningCert      = "1.2.840.113549.1.9.16.2.12"
	oidTimestamp        = "1.2.840.113549.1.9.16.2.14"
	oidContentTimestamp = "1.2.840.113549.1.9.16.2.20"
	oidCertRefs         = "1.2.840.113549.1.9.16.2.21"
	oidRevocationRefs   = "1.2.840.113549.1.9.16.2.22"
	oidCertValues       = "1.2.840.113549.1.9.16.2.23"
	oidRevocationValues = "1.2.840.113549.1.9.16.2.24"
	oidCAdESCTimestamp  = "1.2.840.113549.1.9.16.2.25"
	oidRefsTimestamp    = "1.2.840.113549.1.9.16.2.26"
	oidArchiveV1        = "1.2.840.113549.1.9.16.2.27"
	oidSigningCertV2    = "1.2.840.113549.1.9.16.2.47"
	oidArchiveV2        = "1.2.840.113549.1.9.16.2.48"
	oidInternalEvidence = "1.2.840.113549.1.9.16.2.49"
	oidExternalEvidence = "1.2.840.113549.1.9.16.2.50"
	oidAdobeRevocation  = "1.2.840.113583.1.1.8"
	oidLongTerm         = "0.4.0.1733.2.2"
	oidArchiveV3        = "0.4.0.1733.2.4"
	oidPolicyStore      = "0.4.0.19122.1.3"
)

// attributes is a set of attributes, in its stored order and by type.
type attributes struct {
	list   []storedAttribute
	values map[string][]ber.Element
}

// storedAttribute is one Attribute, as it was encoded.
type storedAttribute struct {
	oid     string
	raw     []byte
	rawType []byte
	rawSet  []byte
	values  [][]byte
}

// attribute encodes an Attribute.
func attribute(oid string, values ...[]byte) []byte {
	return ber.Seq(ber.OID(oid), ber.Encode(ber.Set, values...))
}

func readAttributes(set ber.Element) (a attributes) {
	for e := range set.All {
		a.add(e)
	}
	return a
}

func (a *attributes) add(e ber.Element) {
	if a.values == nil {
		a.values = map[string][]ber.Element{}
	}
	fields := e.Children()
	kind := fields.Any()
	set := fields.Next(ber.Set)
	stored := storedAttribute{oid: kind.OID(), raw: e.Raw, rawType: kind.Raw, rawSet: set.Raw}
	for value := range set.All {
		stored.values = append(stored.values, value.Raw)
		a.values[stored.oid] = append(a.values[stored.oid], value)
		if len(a.values[stored.oid]) > maxMembers {
			e.Fail(errTooMany)
		}
	}
	a.list = append(a.list, stored)
	if len(a.list) > maxMembers {
		e.Fail(errTooMany)
	}
}

func (a *attributes) addEncoded(raw []byte) error {
	r := ber.NewReader(raw)
	a.add(r.Any())
	if r.Err() != nil {
		return Damaged(r.Err())
	}
	return nil
}

// replace gives one value of one attribute a new encoding, and keeps the order.
func (a *attributes) replace(at position, value []byte) error {
	all := a.raw()
	values := slices.Clone(a.list[at.attribute].values)
	values[at.value] = value
	all[at.attribute] = attribute(a.list[at.attribute].oid, values...)
	*a = attributes{}
	for _, raw := range all {
		if err := a.addEncoded(raw); err != nil {
			return err
		}
	}
	return nil
}

// position names one value in a set of attributes.
type position struct{ attribute, value int }

func (a *attributes) raw() (all [][]byte) {
	for _, stored := range a.list {
		all = append(all, stored.raw)
	}
	return all
}

// has reports whether an attribute of any of these types is present.
func (a *attributes) has(oids ...string) bool {
	return slices.ContainsFunc(oids, func(oid string) bool { return len(a.values[oid]) > 0 })
}

// only returns a reader of an attribute's value. It fails unless there is exactly one.
func (a *attributes) only(oid string) *ber.Reader {
	values := a.values[oid]
	if len(values) != 1 {
		return ber.NewReader(nil)
	}
	return ber.NewReader(values[0].Raw)
}

// unchecked describes the attributes that verification does not look at. The signature protects
// every signed attribute, so of those only a policy is listed: its rules are not applied.
func (s *signerInfo) unchecked() (parts []string) {
	if s.signed.has(oidSignaturePolicy) {
		if policy := s.signed.only(oidSignaturePolicy).Enter(ber.Sequence).Any(); policy.Tag == ber.ObjectID {
			parts = append(parts, "the rules of signature policy "+policy.OID())
		}
	}
	for _, stored := range s.unsigned.list {
		part := describeUnchecked(stored.oid)
		if part != "" && !slices.Contains(parts, part) {
			parts = append(parts, part)
		}
	}
	return parts
}

// describeUnchecked names an unsigned attribute, or returns "" for one that is checked.
func describeUnchecked(oid string) string {
	switch oid {
	case oidCountersignature, oidCertValues, oidRevocationValues:
		return ""
	case oidCertRefs, oidRevocationRefs:
		return "the references to certificates and revocation data"
	case oidInternalEvidence, oidExternalEvidence:
		return "the embedded evidence record"
	case oidLongTerm:
		return "the long-term-validation attribute"
	case oidPolicyStore:
		return "the stored signature policy"
	}
	if isUnsignedTimestamp(oid) {
		return ""
	}
	return fmt.Sprintf("the unsigned attribute %s", oid)
}
