package tsl

import (
	"crypto/x509"
	"encoding/asn1"
	"slices"
	"strings"

	"github.com/signmill/signmill/internal/pki/certs"
)

// rule is a QualificationElement: what the list says of the certificates that meet some criteria,
// whatever they say themselves (ETSI TS 119 612 §5.5.9.2).
type rule struct {
	Qualifiers []struct {
		URI string `xml:"uri,attr"`
	} `xml:"Qualifiers>Qualifier"`
	Criteria criteria `xml:"CriteriaList"`
}

type criteria struct {
	Assert    string `xml:"assert,attr"`
	KeyUsages []struct {
		Bits []struct {
			Name string `xml:"name,attr"`
			Set  string `xml:",chardata"`
		} `xml:"KeyUsageBit"`
	} `xml:"KeyUsage"`
	PolicySets []struct {
		OIDs []string `xml:"PolicyIdentifier>Identifier"`
	} `xml:"PolicySet"`
	Nested   []criteria `xml:"CriteriaList"`
	Purposes []struct {
		OIDs []string `xml:"KeyPurposeId>Identifier"`
	} `xml:"otherCriteriaList>ExtendedKeyUsage"`
	Attributes []struct {
		OIDs []string `xml:"AttributeOID>Identifier"`
	} `xml:"otherCriteriaList>CertSubjectDNAttribute"`
}

var keyUsageBits = map[string]x509.KeyUsage{
	"digitalSignature": x509.KeyUsageDigitalSignature,
	"nonRepudiation":   x509.KeyUsageContentCommitment,
	"keyEncipherment":  x509.KeyUsageKeyEncipherment,
	"dataEncipherment": x509.KeyUsageDataEncipherment,
	"keyAgreement":     x509.KeyUsageKeyAgreement,
	"keyCertSign":      x509.KeyUsageCertSign,
	"crlSign":          x509.KeyUsageCRLSign,
	"encipherOnly":     x509.KeyUsageEncipherOnly,
	"decipherOnly":     x509.KeyUsageDecipherOnly,
}

// qualifiers returns those that the period's rules give a certificate, such as "QCWithQSCD".
func (p period) qualifiers(cert *x509.Certificate) (all []string) {
	for _, r := range p.rules {
		if !r.Criteria.match(cert) {
			continue
		}
		for _, qualifier := range r.Qualifiers {
			all = append(all, term(qualifier.URI))
		}
	}
	return all
}

func (c criteria) match(cert *x509.Certificate) bool {
	var results []bool
	for _, usage := range c.KeyUsages {
		holds := true
		for _, bit := range usage.Bits {
			wanted := slices.Contains([]string{"true", "1"}, strings.TrimSpace(bit.Set))
			holds = holds && wanted == (cert.KeyUsage&keyUsageBits[bit.Name] != 0)
		}
		results = append(results, holds)
	}
	for _, set := range c.PolicySets {
		results = append(results, hasAll(policies(cert), set.OIDs))
	}
	for _, nested := range c.Nested {
		results = append(results, nested.match(cert))
	}
	for _, set := range c.Purposes {
		results = append(results, hasAll(oidList(certs.Extension(cert, "2.5.29.37").Value), set.OIDs))
	}
	for _, set := range c.Attributes {
		results = append(results, hasAll(subjectAttributes(cert), set.OIDs))
	}
	switch c.Assert {
	case "atLeastOne":
		return slices.Contains(results, true)
	case "none":
		return !slices.Contains(results, true)
	}
	return !slices.Contains(results, false)
}

// hasAll takes the wanted OIDs as a list writes them, plain or as URNs.
func hasAll(present, wanted []string) bool {
	return !slices.ContainsFunc(wanted, func(oid string) bool {
		return !slices.Contains(present, strings.TrimPrefix(strings.ToLower(strings.TrimSpace(oid)), "urn:oid:"))
	})
}

func policies(cert *x509.Certificate) (oids []string) {
	for _, policy := range cert.Policies {
		oids = append(oids, policy.String())
	}
	return oids
}

func subjectAttributes(cert *x509.Certificate) (oids []string) {
	for _, attribute := range cert.Subject.Names {
		oids = append(oids, attribute.Type.String())
	}
	return oids
}

// oidList reads a SEQUENCE OF OBJECT IDENTIFIER. A damaged one holds none.
func oidList(der []byte) (oids []string) {
	var list []asn1.ObjectIdentifier
	if _, err := asn1.Unmarshal(der, &list); err != nil {
		return nil
	}
	for _, oid := range list {
		oids = append(oids, oid.String())
	}
	return oids
}
