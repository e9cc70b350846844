package pades_test

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// shown returns objects as qpdf reads them, with their text decoded.
func shown(t *testing.T, file []byte, args ...string) string {
	t.Helper()
	return strings.Join(strings.Fields(run(t, "qpdf", append([]string{"--json", save(t, file)}, args...)...)), " ")
}

func holds(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%.3000s", want, text)
		}
	}
}

func TestEveryAlgorithmSigns(t *testing.T) {
	t.Parallel()
	input := sample.Invoice{Size: 20_000}.PDF()
	at := time.Now().Add(-time.Hour).Truncate(time.Second)
	for _, algorithm := range []signing.Algorithm{signing.PS256, signing.PS512, signing.RS384, signing.ES256, signing.ES512, signing.EdDSA} {
		output, _, err := trySign(t, input, testpki.Signer(algorithm), formats.Options{Time: at})
		if err != nil {
			t.Fatal(err)
		}
		if algorithm != signing.EdDSA { // which neither pdfsig nor openssl cms knows
			holds(t, accepted(t, input, output, "", 1), "Total document signed", "ETSI.CAdES.detached")
		}
		sig := parse(t, output, "").Signatures[0]
		if sig.Algorithm != algorithm || sig.Level != formats.BB || !sig.ClaimedTime.Equal(at) || sig.Check(t.Context(), sig.Certificate.PublicKey) != nil {
			t.Errorf("%s gives %+v", algorithm, sig)
		}
	}
}

func TestTheCMSIsWhatPAdESDemands(t *testing.T) {
	t.Parallel()
	output := sign(t, document(), formats.PDFOptions{})
	r := rangeOf(t, output)
	if output[r[1]] != '<' || output[r[2]-1] != '>' || r[2]+r[3] != len(output) {
		t.Errorf("the byte range %v does not leave out exactly the string with its brackets", r)
	}
	printed := run(t, "openssl", "cms", "-cmsout", "-print", "-inform", "DER", "-in", save(t, contentsOf(t, output)))
	holds(t, printed, "signingCertificateV2", "rsassaPss")
	if strings.Contains(printed, "signingTime") {
		t.Error("PAdES forbids the signing-time attribute")
	}
}

func TestSignaturesInTurnStayValid(t *testing.T) {
	t.Parallel()
	input := document(form())
	file := sign(t, input, formats.PDFOptions{Field: "seller"})
	for _, opts := range []formats.PDFOptions{{}, {Field: "buyer"}, {Seal: &formats.Seal{Corner: "top-right"}}, {}} {
		file = sign(t, file, opts)
	}
	accepted(t, input, file, "", 5)
	holds(t, shown(t, file, "--json-key=acroform"), `"fullname": "amount"`, `"value": "u:100"`, `"fullname": "note"`, `"fullname": "Signature3"`)
}

func TestBytesThatLookLikeThePlaceholderAreKept(t *testing.T) {
	t.Parallel()
	decoy := "/ByteRange [0 0 0 0]/Contents <" + strings.Repeat("0", 40_000) + ">"
	input := document(objects{6: stream("", decoy)})
	accepted(t, input, sign(t, input, formats.PDFOptions{Reason: decoy[:500]}), "", 1)
}

func TestALongChainFits(t *testing.T) {
	t.Parallel()
	bulky := func(c *x509.Certificate) { c.DNSNames = []string{strings.Repeat("a.", 2000) + "example"} }
	ca := testpki.Root("Root", bulky)
	for i := range 8 {
		ca = ca.Issue(fmt.Sprint(strings.Repeat("Long ", 100), i), signing.ES256, testpki.AsCA, bulky)
	}
	output, _, err := trySign(t, document(), ca.Issue("Signer", signing.ES384).Signer(), formats.Options{})
	if err != nil {
		t.Fatal(err)
	}
	accepted(t, document(), output, "", 1)
}

func TestTextInAnyScript(t *testing.T) {
	t.Parallel()
	opts := formats.PDFOptions{Reason: `Paid) in \full (`, Location: "Łódź, 東京, القاهرة 🖋", Contact: "⤩ഊ"}
	output := sign(t, document(), opts)
	accepted(t, document(), output, "", 1)
	holds(t, shown(t, output), `"u:Paid) in \\full ("`, `"u:`+opts.Location+`"`, `"u:`+opts.Contact+`"`)
}

func TestRewrittenObjectsKeepTheirValues(t *testing.T) {
	t.Parallel()
	input := document(objects{1: catalog(`/A#20b#23[1.23456789 -.5 +7 true null(a\051\n\
b(c))<4 1f>/]`)})
	holds(t, latest(t, sign(t, input, formats.PDFOptions{}), 1), "/A#20b#23 [1.23456789 -.5 7 true null <61290a62286329> <41f0> /]")
}

func TestIndirectObjectsAnywhere(t *testing.T) {
	t.Parallel()
	input := document(objects{
		1: catalog("/AcroForm 6 0 R/Perms 14 0 R"), 2: "<</Type/Pages/Count 11 0 R/Kids 10 0 R>>", 3: page("/Annots 8 0 R/Rotate 15 0 R"),
		6: "<</Fields 7 0 R/SigFlags 11 0 R>>", 7: "[9 0 R]", 8: "[9 0 R]", 9: widget("/FT 12 0 R/T 13 0 R/Rect[11 0 R 1 90 20]"),
		10: "[3 0 R]", 11: "1", 12: "/Tx", 13: "(Signature1)", 14: "<<>>", 15: "90",
	})
	output := sign(t, sign(t, input, formats.PDFOptions{Certify: 2, Seal: &formats.Seal{}}), formats.PDFOptions{})
	holds(t, accepted(t, input, output, "", 2), "Signature2", "Signature3")
	if latest(t, output, 11) != "1" {
		t.Error("a number that the page tree shares was changed")
	}
}

func TestASharedEmptyAnnotsArrayIsLeftAlone(t *testing.T) {
	t.Parallel()
	input := document(objects{2: "<</Type/Pages/Count 2/Kids[3 0 R 6 0 R]>>", 3: page("/Annots 7 0 R"), 6: page("/Annots 7 0 R"), 7: "[]"})
	if output := sign(t, input, formats.PDFOptions{Seal: &formats.Seal{}}); latest(t, output, 7) != "[]" {
		t.Error("the seal would show on both pages")
	}
}

func TestCertification(t *testing.T) {
	t.Parallel()
	input := document(form())
	for p := 1; p <= 3; p++ {
		certified := sign(t, input, formats.PDFOptions{Certify: p})
		accepted(t, input, certified, "", 1)
		holds(t, shown(t, certified), `"/Perms": { "/DocMDP": "`, `"/TransformMethod": "/DocMDP"`, fmt.Sprintf(`"/P": %d,`, p))
		if p == 1 {
			refused(t, certified, formats.PDFOptions{}, fault.NotPermitted, `certified with "no changes allowed"`)
			continue
		}
		refused(t, certified, formats.PDFOptions{Certify: 2}, fault.NotPermitted, "first signature")
		unsealed, receipt, err := trySign(t, certified, signer(), formats.Options{PDF: formats.PDFOptions{Seal: &formats.Seal{}}})
		if err != nil || !strings.Contains(fmt.Sprint(receipt.Warnings), "no seal is shown") || bytes.Contains(unsealed[len(certified):], []byte("/Type3")) {
			t.Fatalf("a seal after certification gives %q, %v", receipt.Warnings, err)
		}
		accepted(t, input, unsealed, "", 2)
		accepted(t, input, sign(t, sign(t, certified, formats.PDFOptions{Field: "buyer"}), formats.PDFOptions{}), "", 3)
	}
}

func TestExistingFields(t *testing.T) {
	t.Parallel()
	withSeller := func(entries string) []byte {
		return document(form(), objects{9: widget("/FT/Sig/T(seller)/Rect[0 0 0 0]" + entries)})
	}
	seller, buyer := formats.PDFOptions{Field: "seller"}, formats.PDFOptions{Field: "buyer"}

	signed := sign(t, document(form()), seller)
	holds(t, shown(t, signed), `"/TransformMethod": "/FieldMDP"`, `"/Data": "1 0 R"`)
	refused(t, signed, seller, fault.NotPermitted, "already signed")
	refused(t, signed, formats.PDFOptions{Field: "amount"}, fault.InvalidRequest, `are: "buyer"`)
	refused(t, sign(t, withSeller("/Lock<</Action/All>>"), seller), buyer, fault.NotPermitted, "locked by")
	refused(t, sign(t, withSeller("/Lock<</Action/Exclude/Fields[(note)]>>"), seller), buyer, fault.NotPermitted, "locked by")
	refused(t, sign(t, withSeller("/Lock<</Action/All/P 1>>"), seller), formats.PDFOptions{}, fault.NotPermitted, "no changes allowed")
	sign(t, sign(t, withSeller("/Lock<</Action/Include/Fields[(buy)]>>"), seller), buyer)
	sign(t, withSeller("/Lock<</Action/All/P 1>>"), buyer) // a lock binds only once its field is signed

	refused(t, withSeller("/SV<</Ff 8/Reasons[(Approved)]>>"), seller, fault.NotPermitted, `"Approved"`)
	refused(t, withSeller("/SV<</Ff 64/DigestMethod[/SHA512]>>"), seller, fault.NotPermitted, `"SHA512"`)
	refused(t, withSeller("/SV<</TimeStamp<</Ff 1>>>>"), seller, fault.NotPermitted, "timestamp")
	refused(t, withSeller("/SV<</MDP<</P 2>>>>"), seller, fault.NotPermitted, "certify")
	sign(t, withSeller("/SV<</Ff 72/Reasons[(Approved)]/DigestMethod[/SHA256]>>"), formats.PDFOptions{Field: "seller", Reason: "Approved"})

	nested := document(objects{
		1: catalog("/AcroForm<</Fields[6 0 R]>>"), 3: page("/Annots[8 0 R]"), 6: "<</T<FEFF0141>/FT/Sig/Kids[7 0 R]>>",
		7: "<</T(a\\240)/Parent 6 0 R/Kids[8 0 R]>>", 8: "<</Subtype/Widget/Parent 7 0 R/Rect[10 10 200 60]>>",
	})
	output := sign(t, nested, formats.PDFOptions{Field: "Ł.a€"})
	accepted(t, nested, output, "", 1)
	if len(parse(t, output, "").Signatures) != 1 {
		t.Error("the widget counts as a signature of its own")
	}
	accepted(t, nested, sign(t, output, formats.PDFOptions{}), "", 2)
	holds(t, shown(t, output, "--json-key=acroform"), `"fullname": "Ł.a€"`, `"value": "`)
	holds(t, latest(t, output, 8), "/AP")
}

func TestAnArchivalInvoiceKeepsWhatMakesItOne(t *testing.T) {
	t.Parallel()
	input := document(objects{
		1: catalog("/Metadata 6 0 R/AF[7 0 R]/Names<</EmbeddedFiles<</Names[(factur-x.xml)7 0 R]>>>>/OutputIntents[<</S/GTS_PDFA1>>]"),
		6: stream("/Type/Metadata/Subtype/XML", "<x/>"), 7: "<</Type/Filespec/F(factur-x.xml)/EF<</F 8 0 R>>>>", 8: stream("", "<Invoice/>"),
	})
	input = replace(t, input, "/Root", "/ID[<0123><4567>]/Root")
	output := sign(t, input, formats.PDFOptions{Seal: &formats.Seal{}})
	holds(t, latest(t, output, 1), "/Metadata 6 0 R", "/AF [7 0 R]", "/GTS_PDFA1")
	holds(t, run(t, "qpdf", "--show-attachment=factur-x.xml", save(t, output)), "<Invoice/>")
	update := string(output[len(input):])
	holds(t, update, "/ID [<0123> ", "/F 132", "\nxref\n")
	if banned := regexp.MustCompile(`NeedAppearances|SMask|Device|ObjStm|/XRef| (rg|RG|g|G)\n`).FindString(update); banned != "" {
		t.Errorf("the update has %q, which PDF/A-1 forbids", banned)
	}
}

func TestBadOptions(t *testing.T) {
	t.Parallel()
	for words, opts := range map[string]formats.PDFOptions{
		"certify is 4": {Certify: 4}, "reason": {Reason: "\xFF"}, "location": {Location: strings.Repeat("x", 4001)},
		"corner": {Seal: &formats.Seal{Corner: "middle"}}, "negative": {Seal: &formats.Seal{X: -1}},
		"page 2, but the PDF has 1": {Seal: &formats.Seal{Page: 2}}, "page -2": {Seal: &formats.Seal{Page: -2}},
		"does not fit a page": {Seal: &formats.Seal{Width: 390}}, `"{iban}"`: {Seal: &formats.Seal{Text: "{iban}"}},
		"Mars/Olympus": {Seal: &formats.Seal{Zone: "Mars/Olympus"}}, "date_format": {Seal: &formats.Seal{DateFormat: "TT.MM."}},
		"no logo": {Seal: &formats.Seal{LogoOnly: true}}, "{name} is built in": {Values: map[string]string{"name": "Somebody Else"}},
		"does not fit its box": {Seal: &formats.Seal{Text: strings.Repeat("word ", 700)}},
	} {
		refused(t, document(), opts, fault.InvalidRequest, words)
	}
}

// remote counts the jumps that a reader makes, and can fail.
type remote struct {
	formats.Source
	next, jumps, read int64
	failAfter         int64
}

func (r *remote) ReadAt(p []byte, offset int64) (int, error) {
	if offset != r.next {
		r.jumps++
	}
	r.next = offset + int64(len(p))
	r.read += int64(len(p))
	if r.failAfter > 0 && r.read > r.failAfter {
		return 0, fault.New(fault.StoreUnavailable, "the store is down")
	}
	return r.Source.ReadAt(p, offset)
}

func TestALargeFileIsReadOnceWithFewJumps(t *testing.T) {
	t.Parallel()
	src := &remote{Source: bytes.NewReader(sample.Invoice{Pages: 200, Size: 16 << 20}.PDF())}
	if _, err := pades.Sign(t.Context(), io.Discard, src, signer(), formats.Options{}); err != nil {
		t.Fatal(err)
	}
	if extra := src.read - src.Size(); src.jumps > 4 || extra > 512<<10 {
		t.Errorf("signing took %d jumps and %d bytes more than the file", src.jumps, extra)
	}
}

func TestAFailingStoreIsNotTakenForDamage(t *testing.T) {
	t.Parallel()
	input := sample.Invoice{Pages: 3, Size: 30_000}.PDF()
	for limit := int64(1); limit < int64(len(input)); limit += 1000 {
		_, err := pades.Sign(t.Context(), io.Discard, &remote{Source: bytes.NewReader(input), failAfter: limit}, signer(), formats.Options{})
		if fault.CodeOf(err) != fault.StoreUnavailable {
			t.Errorf("failing after %d bytes gives %v", limit, err)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := pades.Sign(ctx, io.Discard, bytes.NewReader(input), signer(), formats.Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled context gives %v", err)
	}
}
