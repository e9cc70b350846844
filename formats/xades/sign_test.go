package xades

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/signing"
)

const (
	invoice  = "<?xml version=\"1.0\"?>\n<Invoice xmlns=\"urn:example\">\n<Amount>100</Amount>\n</Invoice>\n"
	ublStart = `<Invoice xmlns="` + ublSpaces + `Invoice-2" xmlns:e="` + ublSpaces + `CommonExtensionComponents-2">`
	ubl      = ublStart + "\n<Amount>100</Amount></Invoice>"
	facturae = `<f:Facturae xmlns:f="http://www.facturae.gob.es/formato/Versiones/Facturaev3_2_2.xml" xmlns:unused="urn:u" xml:lang="es"><Amount>100</Amount></f:Facturae>`
)

var (
	root     = testpki.Root("Test Root")
	ecSigner = root.Issue("EC Signer", signing.ES256)
	rsSigner = root.Issue("RSA Signer", signing.RS256)
)

func trySign(doc string, id *testpki.Identity, opts formats.Options) (string, formats.Receipt, error) {
	var out strings.Builder
	receipt, err := Sign(context.Background(), &out, strings.NewReader(doc), id.Signer(), opts)
	return out.String(), receipt, err
}

func sign(t testing.TB, doc string, id *testpki.Identity, opts formats.Options) string {
	t.Helper()
	signed, receipt, err := trySign(doc, id, opts)
	if err != nil {
		t.Fatal(err)
	}
	wantDigests(t, receipt, doc, signed)
	return signed
}

func wantDigests(t testing.TB, receipt formats.Receipt, in, out string) {
	t.Helper()
	if receipt.InputSHA256 != sha256.Sum256([]byte(in)) || receipt.OutputSHA256 != sha256.Sum256([]byte(out)) {
		t.Fatal("the receipt has wrong digests")
	}
}

func xml(opts formats.XMLOptions) formats.Options { return formats.Options{XML: opts} }

// verify returns the first complaint about any signature or timestamp.
func verify(doc string, payload formats.Source) (*formats.Envelope, error) {
	ctx := context.Background()
	envelope, err := Parse(ctx, strings.NewReader(doc), formats.ParseOptions{Payload: payload})
	if err != nil {
		return nil, err
	}
	for _, sig := range envelope.Signatures {
		all := []formats.Signature{sig}
		for _, stamp := range slices.Concat(sig.Timestamps, sig.OtherTimestamps) {
			all = append(all, stamp.Signature)
		}
		for _, sig := range all {
			err = intact(ctx, &sig)
			if err == nil && sig.Coverage != nil {
				_, err = sig.Coverage(ctx)
			}
			if err != nil {
				return envelope, err
			}
		}
	}
	return envelope, nil
}

func writeFile(t testing.TB, dir, name string, data []byte) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
		t.Fatal(err)
	}
}

func xmlsec(t testing.TB, dir string, args ...string) (string, error) {
	t.Helper()
	for _, name := range []string{"SignedProperties", "SignatureValue", "Part", "DE", "RacunZahtjev"} {
		args = append([]string{args[0], "--id-attr:Id", name, "--id-attr:id", "EvidentirajERacunZahtjev"}, args[1:]...)
	}
	var stderr strings.Builder
	cmd := exec.Command("xmlsec1", args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("xmlsec1: %w\n%s", err, &stderr)
	}
	return string(out), err
}

func wantXMLSecAccepts(t testing.TB, doc string, signatures int) {
	t.Helper()
	dir := t.TempDir()
	writeFile(t, dir, "doc.xml", []byte(doc))
	for i := range signatures {
		nth := fmt.Sprintf("(//*[local-name()='Signature' and namespace-uri()='%s'])[%d]", dsSpace, i+1)
		if _, err := xmlsec(t, dir, "--verify", "--insecure", "--node-xpath", nth, "doc.xml"); err != nil {
			t.Fatalf("%v\n%.3000s", err, doc)
		}
	}
}

// wantValid has xmlsec1 and ourselves check each of the signatures.
func wantValid(t testing.TB, doc string, signatures int) *formats.Envelope {
	t.Helper()
	wantXMLSecAccepts(t, doc, signatures)
	envelope, err := verify(doc, nil)
	if err != nil || len(envelope.Signatures) != signatures {
		t.Fatalf("%v in %.3000s", err, doc)
	}
	return envelope
}

func wantCode(t testing.TB, err error, code fault.Code, text string) {
	t.Helper()
	if fault.CodeOf(err) != code || err != nil && !strings.Contains(err.Error(), text) {
		t.Errorf("got %v (%s), want %s with %q", err, fault.CodeOf(err), code, text)
	}
}

// wantOneInsertion allows the slash of an empty element to go.
func wantOneInsertion(t testing.TB, doc, signed string) {
	t.Helper()
	same := 0
	for same < len(doc) && doc[same] == signed[same] {
		same++
	}
	if !strings.HasSuffix(signed, strings.TrimPrefix(doc[same:], "/")) {
		t.Fatalf("the output is not the input with one insertion:\n%.2000q", signed)
	}
}

func query(t testing.TB, doc, xpath string) string {
	t.Helper()
	cmd := exec.Command("xmllint", "--xpath", xpath, "-")
	cmd.Stdin = strings.NewReader(doc)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("xmllint %s: %v", xpath, err)
	}
	return strings.TrimSuffix(string(out), "\n")
}

// steps turns a path of local names into XPath.
func steps(path string) string {
	parts := strings.Split(path, "/")
	for i, part := range parts {
		if part != "" && part != "*" && !strings.ContainsAny(part, "@[") {
			parts[i] = "*[local-name()='" + part + "']"
		}
	}
	return strings.Join(parts, "/")
}

func TestEveryAlgorithm(t *testing.T) {
	for _, algorithm := range signing.All() {
		t.Run(string(algorithm), func(t *testing.T) {
			id := *rsSigner
			id.Algorithm = algorithm
			if algorithm.CheckKey(id.Cert.PublicKey) != nil {
				id = *root.Issue("Signer", algorithm)
			}
			signed := sign(t, invoice, &id, formats.Options{})
			envelope, err := verify(signed, nil)
			if err != nil {
				t.Fatal(err)
			}
			if s := envelope.Signatures[0]; s.Algorithm != algorithm || s.Level != formats.BB || s.Covers != "the whole document" ||
				!s.Certificate.Equal(id.Cert) || s.ClaimedTime.IsZero() {
				t.Errorf("got %+v", s)
			}
			if algorithm.Scheme() == signing.PKCS1v15 || algorithm.Scheme() == signing.ECDSA {
				wantValid(t, signed, 1)
				return
			}
			// This xmlsec1 lacks the others, so openssl checks the value.
			doc, _ := load(strings.NewReader(signed), strings.NewReader(signed), nil)
			form, _ := c14n.Canonical(doc.signatures[0].signedInfo, c14n.Method{Form: c14n.Exclusive})
			value, _ := decode(doc.signatures[0].value)
			if !testssl.Accepts(t, &id, form, value) {
				t.Error("openssl refuses the signature value")
			}
		})
	}
}

func TestDocumentsKeepTheirBytes(t *testing.T) {
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy, doc string) string {
		encoded, _ := unicode.UTF16(order, bom).NewEncoder().String(`<?xml version="1.0" encoding="UTF-16"?>` + doc)
		return encoded
	}
	lines := strings.Repeat("<Line n='1'>é𝄞</Line>\r\n", 60_000)
	const role = "Geschäftsführer €\r\n<Ж&>"
	for name, doc := range map[string]string{
		"UTF-8 with a mark":      "\ufeff<a>é</a>",
		"UTF-16LE":               utf16(unicode.LittleEndian, unicode.UseBOM, "<a>é𝄞</a>\n"),
		"UTF-16BE":               utf16(unicode.BigEndian, unicode.UseBOM, ubl),
		"UTF-16LE without mark":  utf16(unicode.LittleEndian, unicode.IgnoreBOM, "<é a='𝄞' />"),
		"ISO-8859-1":             "<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe9\xa4</a>",
		"windows-1251":           "<?xml version='1.0' encoding='windows-1251'?><\xc6 a='\x88'/>",
		"end tag in a comment":   "<?pi?><a><![CDATA[</a>]]></a\r\n><!-- </a> --><?pi </a>?>",
		"our prefixes are taken": `<ds:a xmlns:ds="urn:x" xmlns:xades="urn:y"><xades:b/></ds:a>`,
		"long":                   "<a>" + lines + "</a>",
		"long UTF-16":            utf16(unicode.BigEndian, unicode.UseBOM, "<a>"+lines[:len(lines)/2]+"</a>"),
		"long after the root":    "<a/>" + strings.Repeat("<!-- end -->\n", 100_000),
		"long before the root":   strings.Repeat(" ", 2*maxBacklog) + "<a/>",
	} {
		t.Run(name, func(t *testing.T) {
			signed := sign(t, doc, ecSigner, xml(formats.XMLOptions{Role: role}))
			wantOneInsertion(t, doc, signed)
			wantValid(t, signed, 1)
			if got := query(t, signed, "string("+steps("//ClaimedRole")+")"); got != role {
				t.Errorf("the role is %q", got)
			}
		})
	}
}

type countingSource struct {
	*strings.Reader
	read int
}

func (c *countingSource) ReadAt(p []byte, off int64) (int, error) {
	n, err := c.Reader.ReadAt(p, off)
	c.read += n
	return n, err
}

func TestLargeDocumentIsReadOnce(t *testing.T) {
	src := &countingSource{Reader: strings.NewReader("<a>" + strings.Repeat("<b>text</b>", 400_000) + "</a>")}
	if _, err := Sign(t.Context(), io.Discard, src, ecSigner.Signer(), formats.Options{}); err != nil || int64(src.read) != src.Size() {
		t.Fatalf("read %d bytes of %d: %v", src.read, src.Size(), err)
	}
}

func TestUBLPlacement(t *testing.T) {
	const other = `<e:UBLExtension><e:ExtensionContent><x xmlns="urn:x"/></e:ExtensionContent></e:UBLExtension>`
	for name, c := range map[string]struct{ doc, extensions string }{
		"no extensions":     {ubl, "1"},
		"empty root":        {strings.TrimSuffix(ublStart, ">") + "/>", "1"},
		"empty extensions":  {ublStart + "<e:UBLExtensions/><Amount/></Invoice>", "1"},
		"another extension": {ublStart + "<e:UBLExtensions>" + other + "</e:UBLExtensions><Amount/></Invoice>", "2"},
		"room for signatures": {ublStart + `<e:UBLExtensions><e:UBLExtension><e:ExtensionContent><UBLDocumentSignatures xmlns="` +
			spaces["sig"] + `"/></e:ExtensionContent></e:UBLExtension>` + other + "</e:UBLExtensions></Invoice>", "2"},
	} {
		for _, transform := range []formats.XMLTransform{"", formats.TransformEnveloped, formats.TransformOASIS} {
			t.Run(name+"/"+string(transform), func(t *testing.T) {
				signed := sign(t, c.doc, ecSigner, xml(formats.XMLOptions{Transform: transform}))
				wantOneInsertion(t, c.doc, signed)
				wantValid(t, signed, 1)
				path := steps("/*/*[1][local-name()='UBLExtensions']/UBLExtension")
				inside := steps("/ExtensionContent/UBLDocumentSignatures/SignatureInformation/Signature")
				if got := query(t, signed, "concat(count("+path+"), count("+path+inside+"))"); got != c.extensions+"1" {
					t.Errorf("extensions and signatures: %s in %s", got, signed)
				}
			})
		}
	}
}

func TestProperties(t *testing.T) {
	const fatturaPA = `<p:FatturaElettronica xmlns:p="http://ivaservizi.agenziaentrate.gov.it/docs/xsd/fatture/v1.2"><a/></p:FatturaElettronica>`
	policy := formats.XMLPolicy{ID: "2.16.724.1.3", Digest: strings.Repeat("00", 32), URL: "https://example.com/p?a&b"}
	for name, c := range map[string]struct {
		doc  string
		opts formats.XMLOptions
		want map[string]string
	}{
		"Facturae": {facturae, formats.XMLOptions{Role: "emisor"}, map[string]string{
			"/*/*[last()]/SignedInfo/CanonicalizationMethod/@Algorithm": inclusiveURI,
			"//SigPolicyId/Identifier":                                  facturaePolicy.ID,
			"//SigPolicyHash/DigestValue":                               "Ohixl6upD6av8N7pEvDABhEL6hM=",
			"//SigPolicyHash/DigestMethod/@Algorithm":                   dsSpace + "sha1",
			"//SignerRole/ClaimedRoles/ClaimedRole":                     "emisor",
			"//SigningCertificate/Cert/IssuerSerial/X509IssuerName":     "CN=Test Root,O=Signmill Tests",
		}},
		"FatturaPA": {fatturaPA, formats.XMLOptions{}, map[string]string{
			"/*/*[last()]//SigningCertificate/Cert/IssuerSerial/X509SerialNumber": rsSigner.Cert.SerialNumber.String(),
			"//SigPolicyId": "",
		}},
		"plain by choice": {facturae, formats.XMLOptions{Layout: formats.LayoutPlain}, map[string]string{
			"//CanonicalizationMethod/@Algorithm": exclusiveURI, "//SigPolicyId": "", "//SigningCertificate": "",
		}},
		"policy and commitment": {invoice, formats.XMLOptions{Policy: policy, Commitment: "approval", Role: "CFO"}, map[string]string{
			"//SigPolicyId/Identifier":                "urn:oid:2.16.724.1.3",
			"//SigPolicyId/Identifier/@Qualifier":     "OIDAsURN",
			"//SigPolicyHash/DigestMethod/@Algorithm": "http://www.w3.org/2001/04/xmlenc#sha256",
			"//SPURI":            policy.URL,
			"//SignerRoleV2":     "CFO",
			"//CommitmentTypeId": "http://uri.etsi.org/01903/v1.2.2#ProofOfApproval",
		}},
	} {
		t.Run(name, func(t *testing.T) {
			signed := sign(t, c.doc, rsSigner, xml(c.opts))
			wantValid(t, signed, 1)
			for path, want := range c.want {
				if got := query(t, signed, "string("+steps(path)+")"); got != want {
					t.Errorf("%s is %q, want %q", path, got, want)
				}
			}
		})
	}
	signed := sign(t, facturae, rsSigner, formats.Options{})
	_, err := verify(strings.Replace(signed, "<ds:X509Data>", "<ds:X509Data> ", 1), nil)
	wantCode(t, err, fault.InvalidSignature, "-key")
}

func TestFurtherSignatures(t *testing.T) {
	xpath := xml(formats.XMLOptions{Transform: formats.TransformXPath})
	for _, doc := range []string{invoice, ubl, facturae} {
		twice := sign(t, sign(t, doc, rsSigner, xpath), ecSigner, xpath)
		wantValid(t, twice, 2)
		_, _, err := trySign(sign(t, doc, rsSigner, xml(formats.XMLOptions{Transform: formats.TransformEnveloped})), ecSigner, xpath)
		wantCode(t, err, fault.NotPermitted, "would break signature")
	}
	for _, doc := range []string{invoice, ubl} {
		// The second signer follows the first one's choice unasked.
		thrice := sign(t, sign(t, sign(t, doc, rsSigner, xpath), ecSigner, formats.Options{}), ecSigner, formats.Options{})
		changes, _ := wantValid(t, thrice, 3).Signatures[0].Coverage(t.Context())
		if len(changes) != 2 {
			t.Errorf("the first signature lists %q", changes)
		}
	}
	wantValid(t, sign(t, sign(t, ubl, rsSigner, xml(formats.XMLOptions{Transform: formats.TransformOASIS})), ecSigner, formats.Options{}), 2)
	wantValid(t, sign(t, sign(t, ubl, rsSigner, formats.Options{}), ecSigner, formats.Options{}), 2)
	long := sign(t, ublStart+strings.Repeat("<Line/>", manyElements)+"</Invoice>", rsSigner, formats.Options{})
	wantValid(t, sign(t, long, ecSigner, formats.Options{}), 2)
	if !strings.Contains(long, filter2URI) {
		t.Error("a long document has the transform that takes validators quadratic time")
	}
	// The new extension would be content that the first signature covers.
	atEnd := sign(t, ubl, ecSigner, xml(formats.XMLOptions{Layout: formats.LayoutPlain, Transform: formats.TransformXPath}))
	_, _, err := trySign(atEnd, ecSigner, formats.Options{})
	wantCode(t, err, fault.NotPermitted, "would break")
	_, _, err = trySign(strings.Replace(atEnd, "not(", "maybe(", 1), ecSigner, formats.Options{})
	wantCode(t, err, fault.NotPermitted, "cannot be read")
}

func signDetached(t testing.TB, payload string, id *testpki.Identity, opts formats.Options) string {
	t.Helper()
	var out strings.Builder
	receipt, err := SignDetached(context.Background(), &out, strings.NewReader(payload), id.Signer(), opts)
	if err != nil {
		t.Fatal(err)
	}
	wantDigests(t, receipt, payload, out.String())
	return out.String()
}

func TestDetached(t *testing.T) {
	const name, payload = "Rechnung #1: 5% + ü.xml", "<!DOCTYPE a><a/>"
	signed := signDetached(t, payload, ecSigner, formats.Options{Name: "2026/" + name})
	dir := t.TempDir()
	writeFile(t, dir, name, []byte(payload))
	writeFile(t, dir, "signature", []byte(signed))
	if _, err := xmlsec(t, dir, "--verify", "--insecure", "signature"); err != nil {
		t.Error(err)
	}
	if envelope, err := verify(signed, strings.NewReader(payload)); err != nil || envelope.Format != formats.XAdESDetached {
		t.Errorf("%v, %+v", err, envelope)
	}
	_, err := verify(signed, strings.NewReader(payload+"\n"))
	wantCode(t, err, fault.InvalidSignature, "not as it was signed")
	_, err = verify(signed, nil)
	wantCode(t, err, fault.SourceNotFound, "detached")
	_, err = verify(sign(t, invoice, ecSigner, formats.Options{}), strings.NewReader(payload))
	wantCode(t, err, fault.UnsignedContent, "payload")
	_, _, err = trySign(signed, ecSigner, formats.Options{})
	wantCode(t, err, fault.NotPermitted, "itself a signature")
}

func TestSignRefusals(t *testing.T) {
	for want, opts := range map[string]formats.Options{
		"no level":             {Level: "B-X"},
		"timestamp authority":  {Level: formats.BT},
		"layout":               xml(formats.XMLOptions{Layout: "peppol"}),
		"transform":            xml(formats.XMLOptions{Transform: "xslt"}),
		"option role":          xml(formats.XMLOptions{Role: "a\x00"}),
		"commitment":           xml(formats.XMLOptions{Commitment: "love"}),
		"policy.id":            xml(formats.XMLOptions{Policy: formats.XMLPolicy{Digest: facturaePolicy.Digest}}),
		"policy.digest":        xml(formats.XMLOptions{Policy: formats.XMLPolicy{ID: "1.2.3", Digest: "abcd"}}),
		"option place":         xml(formats.XMLOptions{Place: "Invoice//a"}),
		"option position":      xml(formats.XMLOptions{Position: "after"}),
		`place cannot be "/a"`: xml(formats.XMLOptions{Place: "/a", Position: "after"}),
		"option reference":     xml(formats.XMLOptions{Reference: "#id"}),
		"option properties":    xml(formats.XMLOptions{Properties: "v3"}),
		"option c14n":          xml(formats.XMLOptions{C14N: "minimal"}),
		"Facturae policy":      xml(formats.XMLOptions{Role: "CFO"}),
	} {
		_, _, err := trySign(facturae, ecSigner, opts)
		wantCode(t, err, fault.InvalidRequest, want)
	}
	for doc, code := range map[string]fault.Code{
		"": fault.EmptyDocument, invoice[:60]: fault.MalformedDocument, ubl + "x": fault.MalformedDocument,
		"<!DOCTYPE a><a/>": fault.UnsupportedDocument, `<a><b xmlns:c="d"/></a>`: fault.UnsupportedDocument,
	} {
		_, _, err := trySign(doc, ecSigner, formats.Options{})
		wantCode(t, err, code, "")
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Sign(ctx, io.Discard, bytes.NewReader([]byte(invoice)), ecSigner.Signer(), formats.Options{}); err == nil {
		t.Error("signed after the context ended")
	}
}

func TestCertificateIsBound(t *testing.T) {
	// The same key under another name must not pass for the signer's certificate.
	template := *ecSigner.Cert
	template.RawSubject, template.Subject.CommonName = nil, "Someone Else"
	der, err := x509.CreateCertificate(nil, &template, root.Cert, ecSigner.Key.Public(), root.Key)
	if err != nil {
		t.Fatal(err)
	}
	_, err = verify(strings.Replace(sign(t, invoice, ecSigner, formats.Options{}), b64(ecSigner.Cert.Raw), b64(der), 1), nil)
	wantCode(t, err, fault.InvalidSignature, "certificate that the signature names")
}
