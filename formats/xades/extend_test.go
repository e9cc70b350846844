package xades

import (
	"context"
	"crypto/x509"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func tryExtend(doc string, opts formats.Options) (string, formats.Receipt, error) {
	var out strings.Builder
	receipt, err := Extend(context.Background(), &out, strings.NewReader(doc), opts)
	return out.String(), receipt, err
}

func extend(t testing.TB, doc string, opts formats.Options) string {
	t.Helper()
	extended, receipt, err := tryExtend(doc, opts)
	if err != nil {
		t.Fatal(err)
	}
	wantDigests(t, receipt, doc, extended)
	return extended
}

func wantLevel(t testing.TB, doc string, signatures int, level formats.Level, timestamps int) *formats.Envelope {
	t.Helper()
	envelope := wantValid(t, doc, signatures)
	for _, s := range envelope.Signatures {
		if !s.Countersigns && (s.Level != level || len(s.Timestamps) != timestamps) {
			t.Fatalf("got %s with %d timestamps, want %s with %d", s.Level, len(s.Timestamps), level, timestamps)
		}
	}
	return envelope
}

var timestampsAt = map[formats.Level]int{formats.BT: 1, formats.BLT: 1, formats.BLTA: 2}

func TestLevels(t *testing.T) {
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES384)
	for _, doc := range []string{invoice, ubl, facturae, "<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe9</a>"} {
		stepwise := sign(t, doc, id, formats.Options{})
		for _, level := range []formats.Level{formats.BT, formats.BLT, formats.BLTA} {
			direct := sign(t, doc, id, rig.Options(level))
			wantOneInsertion(t, doc, direct)
			extended := extend(t, stepwise, rig.Options(level))
			wantOneInsertion(t, stepwise, extended)
			stepwise = extended
			for _, signed := range []string{direct, extended} {
				data := wantLevel(t, signed, 1, level, timestampsAt[level]).Validation
				for _, err := range []error{
					revocation.Check(id.Cert, rig.CA.Cert, data, time.Now()),
					revocation.Check(rig.CA.Cert, rig.Root.Cert, data, time.Now()),
					revocation.Check(rig.TSA.Cert, rig.Root.Cert, data, time.Now()),
				} {
					if (err == nil) != level.Includes(formats.BLT) {
						t.Errorf("%s: the status is %v", level, err)
					}
				}
			}
		}
	}
}

func TestRenewal(t *testing.T) {
	rig := testtsa.New(t)
	rig.SetTime(time.Now().AddDate(-5, 0, 0))
	old := sign(t, invoice, rig.Issue("Signer", signing.ES256), rig.Options(formats.BLTA))

	// The signer's certificate has expired, its CA is gone, and another authority answers.
	rig.SetTime(time.Time{})
	rig.Replace("/ca/ocsp", testtsa.Down)
	rig.Replace("/ca/crl", testtsa.Down)
	opts, tsa := rig.Options(formats.BLTA), rig.IssueTSA("Later TSA")
	opts.Timestamper = rig.Authority(tsa)
	renewed := extend(t, old, opts)
	envelope := wantLevel(t, renewed, 1, formats.BLTA, 3)
	if err := revocation.Check(tsa.Cert, rig.Root.Cert, envelope.Validation, time.Now()); err != nil {
		t.Error(err)
	}
	if got := query(t, renewed, "count("+steps("//UnsignedSignatureProperties/RevocationValues")+")"); got != "1" {
		t.Errorf("%s RevocationValues", got)
	}

	for _, change := range [][2]string{
		{"<xades:OCSPValues>", "<xades:OCSPValues> "},
		{"<ds:X509Data>", "<ds:X509Data> "},
		{"</ds:Signature>", `<ds:Object><x xmlns="urn:x"/></ds:Object></ds:Signature>`},
	} {
		changed := strings.Replace(renewed, change[0], change[1], 1)
		_, err := verify(changed, nil)
		wantCode(t, err, fault.InvalidTimestamp, "")
		_, _, err = tryExtend(changed, opts)
		wantCode(t, err, fault.InvalidTimestamp, "")
	}
}

func TestArchiveDoesNotVouchForContent(t *testing.T) {
	rig := testtsa.New(t)
	signed := sign(t, invoice, rig.Issue("Signer", signing.ES256), formats.Options{})
	archive := func(object string) string {
		return extend(t, strings.Replace(signed, "</ds:Signature>", "<ds:Object>"+object+"</ds:Object></ds:Signature>", 1), rig.Options(formats.BLTA))
	}
	_, err := verify(archive("<Amount>900</Amount>"), nil)
	wantCode(t, err, fault.UnsignedContent, "Amount")
	_, err = verify(archive(`<x:Amount xmlns:x="urn:x">900</x:Amount>`), nil)
	wantCode(t, err, fault.UnsignedContent, "Amount")
	_, err = verify(archive("<ds:Amount>900</ds:Amount>"), nil)
	wantCode(t, err, fault.UnsignedContent, "Amount")
	_, err = verify(strings.Replace(signed, "</xades:QualifyingProperties>", "<xades:UnsignedProperties><xades:UnsignedSignatureProperties>"+
		"<xades:ArchiveTimeStamp/></xades:UnsignedSignatureProperties></xades:UnsignedProperties>"+
		`</xades:QualifyingProperties></ds:Object><ds:Object><Note xmlns="urn:x"/>`, 1), nil)
	wantCode(t, err, fault.UnsignedContent, "an Object")
	_, err = verify(strings.Replace(archive(""), "</xades:QualifyingProperties>", `</xades:QualifyingProperties><Note xmlns="urn:x"/>`, 1), nil)
	wantCode(t, err, fault.UnsignedContent, "Note")
	changes, _ := wantValid(t, archive(`<Note xmlns="urn:x"/>`), 1).Signatures[0].Coverage(t.Context())
	if len(changes) != 1 || !strings.Contains(changes[0], "unsigned <Note>") {
		t.Errorf("the changes are %q", changes)
	}
}

func TestExtendShapes(t *testing.T) {
	rig := testtsa.New(t)
	id, opts := rig.Issue("Signer", signing.ES256), rig.Options(formats.BLTA)
	signed := sign(t, invoice, id, formats.Options{})
	for _, unsigned := range []string{
		"<xades:UnsignedProperties/>",
		`<UnsignedProperties xmlns="` + xadesSpace + `" xmlns:xades="urn:x"> <UnsignedSignatureProperties /></UnsignedProperties>`,
	} {
		doc := strings.Replace(signed, "</xades:SignedProperties>", "</xades:SignedProperties>"+unsigned, 1)
		wantLevel(t, extend(t, doc, opts), 1, formats.BLTA, 2)
	}
	twice := sign(t, sign(t, ubl, id, xml(formats.XMLOptions{Transform: formats.TransformXPath})), id, formats.Options{})
	wantLevel(t, extend(t, twice, opts), 2, formats.BLTA, 2)
	wantLevel(t, extend(t, countersign(t, signed), rig.Options(formats.BT)), 2, formats.BT, 1)

	// The second signature covers the first, so only the second can grow.
	first := sign(t, invoice, id, xml(formats.XMLOptions{Transform: formats.TransformXPath}))
	extended, receipt, err := tryExtend(sign(t, first, id, xml(formats.XMLOptions{Transform: formats.TransformEnveloped})), opts)
	if err != nil || len(receipt.Warnings) != 1 {
		t.Fatal(err, receipt.Warnings)
	}
	if all := wantValid(t, extended, 2).Signatures; all[0].Level != formats.BB || all[1].Level != formats.BLTA {
		t.Errorf("the levels are %s and %s", all[0].Level, all[1].Level)
	}

	if again, receipt, err := tryExtend(signed, rig.Options(formats.BLT)); err != nil {
		t.Error(err)
	} else if same, second, err := tryExtend(again, rig.Options(formats.BLT)); err != nil || same != again || len(second.Warnings) != len(receipt.Warnings)+1 {
		t.Errorf("extending again: %v, %q", err, second.Warnings)
	}
}

func TestExtendDetached(t *testing.T) {
	rig := testtsa.New(t)
	opts := rig.Options(formats.BLTA)
	opts.Name = "data.bin"
	signed := signDetached(t, "bytes", rig.Issue("Signer", signing.EdDSA), opts)
	_, _, err := tryExtend(signed, opts)
	wantCode(t, err, fault.SourceNotFound, "detached")
	opts.Payload = strings.NewReader("bytes")
	if envelope, err := verify(extend(t, signed, opts), opts.Payload); err != nil || len(envelope.Signatures[0].Timestamps) != 3 {
		t.Errorf("%v, %+v", err, envelope)
	}
}

func TestExtendRefusals(t *testing.T) {
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES256)
	signed := sign(t, invoice, id, formats.Options{})
	rig.Revoke(id.Cert, time.Now().Add(-time.Hour))
	for code, doc := range map[fault.Code]string{
		fault.NoSignature:         invoice,
		fault.InvalidSignature:    strings.Replace(signed, ">100<", ">900<", 1),
		fault.UnsupportedDocument: signedByXMLSec(t, within(template(inclusiveURI, refTo("", envelopedURI), ""))),
		fault.CertificateRevoked:  signed,
	} {
		_, _, err := tryExtend(doc, rig.Options(formats.BLT))
		wantCode(t, err, code, "")
	}
	_, _, err := tryExtend(signed, rig.Options(formats.BB))
	wantCode(t, err, fault.InvalidRequest, "B-B")
}

func TestCorpusIsExtended(t *testing.T) {
	rig := testtsa.New(t)
	eachCorpusFile(t, "signed", func(t *testing.T, name, doc string) {
		before, err := verify(doc, nil)
		if err != nil || before.Signatures[0].Level == "" {
			t.Skip("not an acceptable XAdES signature")
		}
		opts := rig.Options(formats.BLTA)
		opts.Collector = noData{} // the real authorities are not to be asked
		after, err := verify(extend(t, doc, opts), nil)
		if err != nil {
			t.Fatal(err)
		}
		if had, has := len(before.Signatures[0].Timestamps), len(after.Signatures[0].Timestamps); has != max(had, 1)+1 {
			t.Errorf("%d timestamps became %d", had, has)
		}
	})
}

type noData struct{}

func (noData) Collect(context.Context, *x509.Certificate, []*x509.Certificate) (formats.ValidationData, error) {
	return formats.ValidationData{}, nil
}

// EU DSS 6.2 reports this file as XAdES-BASELINE-LTA with all three imprints intact, so it
// holds the imprint computation to something other than our own signer.
func TestFrozenSample(t *testing.T) {
	doc, err := os.ReadFile("testdata/renewed.xml")
	if err != nil {
		t.Fatal(err)
	}
	envelope, err := verify(string(doc), nil)
	if err != nil {
		t.Fatal(err)
	}
	if s := envelope.Signatures[0]; s.Level != formats.BLTA || len(s.Timestamps) != 3 {
		t.Errorf("got %s with %d timestamps", s.Level, len(s.Timestamps))
	}
}
