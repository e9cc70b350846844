package xades

import (
	"crypto"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func intersect(expression string) string {
	return strings.Replace(subtract(expression), "subtract", "intersect", 1)
}

func manifestOf(references ...string) string {
	return `<ds:Object><ds:Manifest Id="part">` + strings.Join(references, "") + "</ds:Manifest></ds:Object>"
}

func TestXPathShapes(t *testing.T) {
	for _, transforms := range [][]string{
		{subtract("/*/ds:Signature")},
		{subtract("/descendant::*[name()='ds:Signature']")},
		{subtract(`//*[local-name()="Signature"]`)},
		{xpath("not(ancestor-or-self::*[local-name()='Signature'])")},
		{subtract("//ds:Signature[@Id='s']")},
		{xpath("not(ancestor-or-self::*[@Id='s'])")},
		{envelopedURI, xpath("ancestor-or-self::*[@Id='Id-1']")},
		{envelopedURI, intersect(`//*[@Id="Id-1"]`)},
	} {
		t.Run(transforms[len(transforms)-1][40:], func(t *testing.T) {
			signed := signedByXMLSec(t, `<Doc Id="Id-1" xmlns:u="urn:u"><Amount>100</Amount>`+template(inclusiveURI, refTo("", transforms...), "")+"</Doc>")
			_, err := verify(signed, nil)
			wantCode(t, err, "", "")
			_, err = verify(strings.Replace(signed, ">100<", ">900<", 1), nil)
			wantCode(t, err, fault.InvalidSignature, "")
			// What such an expression hides from the digest must be a real signature.
			_, err = verify(strings.Replace(signed, "<Amount>", `<ds:Signature xmlns:ds="urn:other"><Amount>900</Amount></ds:Signature><Amount>`, 1), nil)
			if code := fault.CodeOf(err); code != fault.InvalidSignature && code != fault.UnsignedContent {
				t.Errorf("with a false signature: %v", err)
			}
		})
	}
	part := signedByXMLSec(t, within(template(inclusiveURI, refTo("", xpath("ancestor-or-self::*[@Id='part']")), "")))
	_, err := verify(part, nil)
	wantCode(t, err, fault.UnsignedContent, "")
}

func TestManifest(t *testing.T) {
	signed := signedByXMLSec(t, "<Doc><Amount>100</Amount>"+template(exclusiveURI, refTo("#part"), manifestOf(refTo("", envelopedURI)))+"</Doc>")
	envelope, err := verify(signed, nil)
	wantCode(t, err, "", "")
	if got := envelope.Signatures[0].Covers; got != "the whole document" {
		t.Errorf("it covers %s", got)
	}
	_, err = verify(strings.Replace(signed, ">100<", ">900<", 1), nil)
	wantCode(t, err, fault.InvalidSignature, "")
}

func TestManifestOfOutsideFiles(t *testing.T) {
	signed := signedByXMLSec(t, template(exclusiveURI, refTo("#part"), manifestOf(refTo("cert.pem"), refTo("payload.xml"))))
	envelope, err := verify(signed, strings.NewReader(detachedPayload))
	wantCode(t, err, "", "")
	if got := envelope.Signatures[0].Unchecked; !slices.Equal(got, []string{"1 of the 2 files that the manifest lists"}) {
		t.Errorf("unchecked is %q", got)
	}
	_, err = verify(signed, strings.NewReader("another"))
	wantCode(t, err, fault.InvalidSignature, "none of those")
	_, err = verify(signed, nil)
	wantCode(t, err, fault.SourceNotFound, "was not given")
}

// withUnsigned appends unsigned signature properties to a document's one signature.
func withUnsigned(signed, properties string) string {
	const end = "</xades:UnsignedSignatureProperties>"
	return strings.Replace(signed, end, properties+end, 1)
}

func TestTimestampsOverReferences(t *testing.T) {
	rig := testtsa.New(t)
	opts := rig.Options(formats.BT)
	signed := withUnsigned(sign(t, invoice, rig.Issue("Signer", signing.ES256), opts),
		"<xades:CompleteCertificateRefs><xades:CertRefs/></xades:CompleteCertificateRefs><xades:CompleteRevocationRefs/>")
	s := must.Get(load(strings.NewReader(signed), strings.NewReader(signed), nil)).signatures[0]
	var value, refs strings.Builder
	must.Do(emitElements(&value, c14n.Method{}, s.value, s.unsigned()[0]))
	must.Do(emitElements(&refs, c14n.Method{}, s.unsigned()[1:]...))
	for name, covered := range map[string]string{"SigAndRefsTimeStamp": value.String() + refs.String(), "RefsOnlyTimeStamp": refs.String()} {
		token := must.Get(opts.Timestamper.Timestamp(t.Context(), crypto.SHA256, certs.Sum(crypto.SHA256, []byte(covered))))
		stamped := withUnsigned(signed, "<xades:"+name+"><xades:EncapsulatedTimeStamp>"+b64(token)+"</xades:EncapsulatedTimeStamp></xades:"+name+">")
		envelope, err := verify(stamped, nil)
		wantCode(t, err, "", "")
		if sig := envelope.Signatures[0]; len(sig.OtherTimestamps) != 1 || len(sig.Unchecked) != 2 {
			t.Errorf("%s: %d other timestamps, and unchecked %q", name, len(sig.OtherTimestamps), sig.Unchecked)
		}
		_, err = verify(strings.Replace(stamped, "<xades:CertRefs/>", "", 1), nil)
		wantCode(t, err, fault.InvalidTimestamp, "")
	}
}

func TestEmbeddedEvidenceRecord(t *testing.T) {
	rig := testtsa.New(t)
	signed := sign(t, invoice, rig.Issue("Signer", signing.ES256), rig.Options(formats.BT))
	record := `<SealingEvidenceRecords xmlns="` + sealingSpace + `"><EvidenceRecord xmlns="` + evidenceRecordSpace + `"><ArchiveTimeStampSequence>` +
		`<ArchiveTimeStampChain><ArchiveTimeStamp><TimeStamp><TimeStampToken>AAAA</TimeStampToken></TimeStamp></ArchiveTimeStamp></ArchiveTimeStampChain>` +
		`</ArchiveTimeStampSequence></EvidenceRecord></SealingEvidenceRecords>`
	envelope, err := verify(withUnsigned(signed, record), nil)
	wantCode(t, err, "", "")
	if got := envelope.Signatures[0].Unchecked; !slices.Equal(got, []string{"the embedded evidence record"}) {
		t.Errorf("unchecked is %q", got)
	}
	_, err = verify(withUnsigned(signed, strings.Replace(record, "AAAA", "<Amount>900</Amount>", 1)), nil)
	wantCode(t, err, fault.UnsignedContent, "Amount")
}
