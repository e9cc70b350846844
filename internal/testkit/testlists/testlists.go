// Package testlists makes signed EU trusted lists, and the certificates that they qualify.
package testlists

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"fmt"
	"strings"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
)

const uri = "http://uri.etsi.org/TrstSvc/"

// List describes a country's list, or with the territory EU the list of lists.
type List struct {
	Territory          string
	Sequence           int       // 1 if zero
	Issued, NextUpdate time.Time // now and in half a year, if zero
	Notices            []string
	Pointers           []Pointer
	Services           []Service
}

// Pointer names a list's address and signers.
type Pointer struct {
	Territory, URL string
	Signers        []*testpki.Identity
}

// Service is a certificate with its periods, newest first.
type Service struct {
	Cert    *x509.Certificate
	Periods []Period
}

// Period is a service's status from a time on. The zero value is a qualified certificate authority
// for signatures and seals, granted since 2017.
type Period struct {
	Kind, Status string
	Since        time.Time
	Uses         []string
	Qualifiers   []string
	Criteria     string // the XML of the qualifiers' criteria; by default, the key usage nonRepudiation
}

// SignedBy returns the list's XML with an enveloped signature.
func (l List) SignedBy(id *testpki.Identity) []byte {
	var signed bytes.Buffer
	must.Get(xades.Sign(context.Background(), &signed, strings.NewReader(l.String()), id.Signer(), formats.Options{}))
	return signed.Bytes()
}

// String returns the list's XML.
func (l List) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, `<TrustServiceStatusList xmlns="http://uri.etsi.org/02231/v2#"><SchemeInformation>
<TSLVersionIdentifier>6</TSLVersionIdentifier><TSLSequenceNumber>%d</TSLSequenceNumber><TSLType>%s</TSLType><SchemeInformationURI>`,
		cmp.Or(l.Sequence, 1), typeOf(l.Territory))
	for _, notice := range l.Notices {
		fmt.Fprintf(&b, "<URI>%s</URI>", notice)
	}
	fmt.Fprintf(&b, "</SchemeInformationURI><SchemeTerritory>%s</SchemeTerritory><PointersToOtherTSL>", l.Territory)
	for _, p := range l.Pointers {
		b.WriteString("<OtherTSLPointer><ServiceDigitalIdentities>")
		for _, signer := range p.Signers {
			b.WriteString(identity(signer.Cert))
		}
		fmt.Fprintf(&b, `</ServiceDigitalIdentities><TSLLocation>%s</TSLLocation><AdditionalInformation>
<OtherInformation><TSLType>%s</TSLType></OtherInformation><OtherInformation><SchemeTerritory>%s</SchemeTerritory></OtherInformation>
</AdditionalInformation></OtherTSLPointer>`, p.URL, typeOf(p.Territory), p.Territory)
	}
	fmt.Fprintf(&b, `</PointersToOtherTSL><ListIssueDateTime>%s</ListIssueDateTime><NextUpdate><dateTime>%s</dateTime></NextUpdate>
</SchemeInformation><TrustServiceProviderList><TrustServiceProvider><TSPServices>`,
		timeOr(l.Issued, time.Now().Add(time.Second)), timeOr(l.NextUpdate, time.Now().AddDate(0, 6, 0)))
	for _, s := range l.Services {
		if len(s.Periods) == 0 {
			s.Periods = []Period{{}}
		}
		fmt.Fprintf(&b, "<TSPService><ServiceInformation>%s%s</ServiceInformation><ServiceHistory>", identity(s.Cert), s.Periods[0])
		for _, p := range s.Periods[1:] {
			fmt.Fprintf(&b, "<ServiceHistoryInstance>%s</ServiceHistoryInstance>", p)
		}
		b.WriteString("</ServiceHistory></TSPService>")
	}
	b.WriteString("</TSPServices></TrustServiceProvider></TrustServiceProviderList></TrustServiceStatusList>")
	return b.String()
}

// String returns the period's XML.
func (p Period) String() string {
	var b strings.Builder
	fmt.Fprintf(&b, `<ServiceTypeIdentifier>%[1]sSvctype/%[2]s</ServiceTypeIdentifier><ServiceStatus>%[1]sTrustedList/Svcstatus/%[3]s</ServiceStatus>
<StatusStartingTime>%[4]s</StatusStartingTime><ServiceInformationExtensions>`,
		uri, cmp.Or(p.Kind, "CA/QC"), cmp.Or(p.Status, "granted"), timeOr(p.Since, time.Date(2017, 1, 1, 0, 0, 0, 0, time.UTC)))
	if p.Uses == nil {
		p.Uses = []string{"ForeSignatures", "ForeSeals"}
	}
	for _, use := range p.Uses {
		fmt.Fprintf(&b, "<Extension><AdditionalServiceInformation><URI>%sTrustedList/SvcInfoExt/%s</URI></AdditionalServiceInformation></Extension>", uri, use)
	}
	b.WriteString("<Extension><Qualifications><QualificationElement><Qualifiers>")
	for _, qualifier := range p.Qualifiers {
		fmt.Fprintf(&b, `<Qualifier uri="%sTrustedList/SvcInfoExt/%s"/>`, uri, qualifier)
	}
	criteria := cmp.Or(p.Criteria, `<CriteriaList assert="all"><KeyUsage><KeyUsageBit name="nonRepudiation">true</KeyUsageBit></KeyUsage></CriteriaList>`)
	fmt.Fprintf(&b, "</Qualifiers>%s</QualificationElement></Qualifications></Extension></ServiceInformationExtensions>", criteria)
	return b.String()
}

func identity(cert *x509.Certificate) string {
	const form = "<ServiceDigitalIdentity><DigitalId><X509Certificate>%s</X509Certificate></DigitalId></ServiceDigitalIdentity>"
	return fmt.Sprintf(form, base64.StdEncoding.EncodeToString(cert.Raw))
}

func typeOf(territory string) string {
	if territory == "EU" {
		return uri + "TrustedList/TSLType/EUlistofthelists"
	}
	return uri + "TrustedList/TSLType/EUgeneric"
}

func timeOr(t, otherwise time.Time) string { return cmp.Or(t, otherwise).UTC().Format(time.RFC3339) }

// Statement is a claim that a certificate makes (ETSI EN 319 412-5).
type Statement struct {
	ID   asn1.ObjectIdentifier
	Uses []asn1.ObjectIdentifier `asn1:"optional,omitempty"`
}

// The statements that decide a qualification.
var (
	Qualified     = Statement{ID: asn1.ObjectIdentifier{0, 4, 0, 1862, 1, 1}}
	InDevice      = Statement{ID: asn1.ObjectIdentifier{0, 4, 0, 1862, 1, 4}}
	ForSignatures = Statement{asn1.ObjectIdentifier{0, 4, 0, 1862, 1, 6}, []asn1.ObjectIdentifier{{0, 4, 0, 1862, 1, 6, 1}}}
	ForSeals      = Statement{asn1.ObjectIdentifier{0, 4, 0, 1862, 1, 6}, []asn1.ObjectIdentifier{{0, 4, 0, 1862, 1, 6, 2}}}
)

// Claiming gives a certificate these statements.
func Claiming(statements ...Statement) testpki.Edit {
	return func(c *x509.Certificate) {
		value := must.Get(asn1.Marshal(statements))
		c.ExtraExtensions = append(c.ExtraExtensions, pkix.Extension{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 3}, Value: value})
	}
}

// Of gives a certificate's subject an organization identifier.
func Of(organization string) testpki.Edit {
	return func(c *x509.Certificate) {
		c.Subject.ExtraNames = append(c.Subject.ExtraNames, pkix.AttributeTypeAndValue{Type: asn1.ObjectIdentifier{2, 5, 4, 97}, Value: organization})
	}
}
