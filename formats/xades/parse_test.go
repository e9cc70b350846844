package xades

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/testpki"
)

// template returns a signature for xmlsec1 to fill in.
func template(method, references, objects string) string {
	return `<ds:Signature xmlns:ds="` + dsSpace + `" Id="s"><ds:SignedInfo><!-- note --><ds:CanonicalizationMethod Algorithm="` + method + `"/>` +
		`<ds:SignatureMethod Algorithm="` + more2001 + `rsa-sha256"/>` + references +
		`</ds:SignedInfo><ds:SignatureValue/><ds:KeyInfo><ds:X509Data/></ds:KeyInfo>` + objects + `</ds:Signature>`
}

// refTo takes each transform as an algorithm, then optionally a space and its content.
func refTo(uri string, transforms ...string) string {
	var list string
	for _, transform := range transforms {
		algorithm, content, _ := strings.Cut(transform, " ")
		list += `<ds:Transform Algorithm="` + algorithm + `">` + content + `</ds:Transform>`
	}
	if list != "" {
		list = "<ds:Transforms>" + list + "</ds:Transforms>"
	}
	return `<ds:Reference URI="` + uri + `">` + list + `<ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><ds:DigestValue/></ds:Reference>`
}

func xpath(expression string) string { return xpathURI + " <ds:XPath>" + expression + "</ds:XPath>" }

func subtract(expression string) string {
	return filter2URI + ` <XPath xmlns="` + filter2URI + `" Filter="subtract">` + expression + "</XPath>"
}

const withoutSignatures = "not(ancestor-or-self::ds:Signature)"

const detachedPayload = "<?pi?><p  b='1'><!-- c --></p>"

// signedByXMLSec has xmlsec1 fill in the last signature of a document.
func signedByXMLSec(t testing.TB, doc string) string {
	t.Helper()
	dir := t.TempDir()
	key, err := x509.MarshalPKCS8PrivateKey(rsSigner.Key)
	if err != nil {
		t.Fatal(err)
	}
	writeFile(t, dir, "key.pem", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	writeFile(t, dir, "cert.pem", testpki.PEM(rsSigner.Cert))
	writeFile(t, dir, "root.pem", testpki.PEM(root.Cert))
	writeFile(t, dir, "payload.xml", []byte(detachedPayload))
	writeFile(t, dir, "doc.xml", []byte(doc))
	signed, err := xmlsec(t, dir, "--sign", "--privkey-pem", "key.pem,root.pem,cert.pem",
		"--node-xpath", "("+steps("//Signature")+")[last()]", "doc.xml")
	if err != nil {
		t.Fatal(err)
	}
	return signed
}

func within(signature string) string {
	return `<?style x?><!-- top --><d:Doc xmlns:d="urn:d" xmlns:u="urn:u" xmlns="urn:default" xml:lang="de" xml:id="x" xml:base="http://example.com/a/">` +
		`<d:Part Id="part" xml:base="b/"><!-- inner --><Amount>100</Amount></d:Part><d:Note>n</d:Note>` + signature + "</d:Doc>"
}

func TestOtherSigners(t *testing.T) {
	const (
		whole       = "the whole document"
		part        = `the element with id "part"`
		withComment = inclusiveURI + "#WithComments"
		prefixes    = exclusiveURI + ` <InclusiveNamespaces xmlns="` + exclusiveURI + `" PrefixList="u #default none"/>`
	)
	enveloped := func(method string, references ...string) string {
		return within(template(method, strings.Join(references, ""), ""))
	}
	for name, c := range map[string]struct {
		doc, covers string
		want        fault.Code
	}{
		"inclusive":          {enveloped(inclusiveURI, refTo("", envelopedURI)), whole, ""},
		"inclusive 1.1":      {enveloped(inclusive11URI, refTo("", envelopedURI, inclusive11URI)), whole, ""},
		"comments stay out":  {enveloped(withComment, refTo("", envelopedURI, withComment)), whole, ""},
		"comments by choice": {enveloped(exclusiveURI+"WithComments", refTo("#xpointer(/)", envelopedURI, withComment)), whole, ""},
		"prefix list":        {enveloped(exclusiveURI, refTo("", envelopedURI, prefixes)), whole, ""},
		"XPath":              {enveloped(inclusiveURI, refTo("", xpath(" not( ancestor-or-self::ds:Signature )\n"))), whole, ""},
		"canonical first":    {enveloped(inclusiveURI, refTo("", inclusiveURI, xpath(withoutSignatures))), whole, ""},
		"exclusive first":    {enveloped(inclusiveURI, refTo("", exclusiveURI, xpath(withoutSignatures))), whole, ""},
		"filter 2":           {enveloped(inclusiveURI, refTo("", subtract("/descendant::ds:Signature"))), whole, ""},
		"filter 2 with here": {enveloped(inclusiveURI, refTo("", subtract("here()/ancestor::ds:Signature[1]"))), whole, ""},
		"root by id": {`<Part Id="part"><Amount>100</Amount>` + template(exclusiveURI, refTo("#part", envelopedURI), "") + "</Part>",
			part, ""},
		"enveloping": {template(inclusiveURI, refTo("#part"), `<ds:Object Id="part"><Amount>100</Amount></ds:Object>`), part, ""},
		"enveloping base64": {template(inclusiveURI, refTo("#part", base64URI), "<ds:Object Id=\"part\">aGV\n100&#13;8=</ds:Object>"),
			part, ""},

		"a part":            {enveloped(inclusiveURI, refTo("#part")), part, fault.UnsignedContent},
		"a part in 1.1":     {enveloped(inclusiveURI, refTo("#part", inclusive11URI)), part, fault.UnsignedContent},
		"a part, exclusive": {enveloped(inclusiveURI, refTo("#part", prefixes)), part, fault.UnsignedContent},
		"a part by pointer": {enveloped(inclusiveURI, refTo("#xpointer(id('part'))", withComment)), part, fault.UnsignedContent},
		"all but a part": {enveloped(inclusiveURI, refTo("", envelopedURI, xpath("not(ancestor-or-self::d:Note)"))),
			"the document without its Note elements", fault.UnsignedContent},
	} {
		t.Run(name, func(t *testing.T) {
			signed := signedByXMLSec(t, c.doc)
			envelope, err := verify(signed, nil)
			wantCode(t, err, c.want, "")
			if s := envelope.Signatures[0]; s.Covers != c.covers || s.Level != "" || !s.Certificate.Equal(rsSigner.Cert) {
				t.Errorf("it covers %q at level %q", s.Covers, s.Level)
			}
			for _, change := range [][2]string{{">100<", ">900<"}, {"\n100", "\n900"}} {
				if strings.Contains(signed, change[0]) {
					_, err = verify(strings.Replace(signed, change[0], change[1], 1), nil)
					wantCode(t, err, fault.InvalidSignature, "")
					return
				}
			}
			t.Error("nothing was changed")
		})
	}
}

func TestOtherSignersDetached(t *testing.T) {
	signed := signedByXMLSec(t, template(inclusiveURI, refTo("payload.xml", exclusiveURI), ""))
	_, err := verify(signed, strings.NewReader(`<?pi?><p b="1"/>`))
	wantCode(t, err, "", "")
	_, err = verify(signed, strings.NewReader(`<p b="1"/>`))
	wantCode(t, err, fault.InvalidSignature, "")
}

func TestOtherSignersRefused(t *testing.T) {
	sha1 := strings.Replace(refTo("", envelopedURI), "http://www.w3.org/2001/04/xmlenc#sha256", dsSpace+"sha1", 1)
	for _, c := range []struct {
		doc  string
		code fault.Code
		text string
	}{
		{within(template(inclusiveURI, sha1, "")), fault.DisallowedAlgorithm, "RS256 over SHA-1"},
		{within(template(inclusiveURI, refTo("", xpath("self::d:Note")), "")), fault.UnsupportedDocument, "self::d:Note"},
		{template(inclusiveURI, refTo("", envelopedURI), ""), fault.UnsignedContent, "the content"},
	} {
		_, err := verify(signedByXMLSec(t, c.doc), nil)
		wantCode(t, err, c.code, c.text)
	}
}

func between(s, from, to string) string {
	s = s[strings.Index(s, from):]
	return s[:strings.Index(s, to)+len(to)]
}

func TestTampering(t *testing.T) {
	plain := sign(t, invoice, ecSigner, xml(formats.XMLOptions{Role: "clerk"}))
	open := sign(t, invoice, ecSigner, xml(formats.XMLOptions{Transform: formats.TransformXPath}))
	signedUBL := sign(t, ubl, ecSigner, xml(formats.XMLOptions{Transform: formats.TransformXPath}))
	byID := signedByXMLSec(t, `<Part Id="part"><Amount>100</Amount>`+template(exclusiveURI, refTo("#part", envelopedURI, exclusiveURI), "")+"</Part>")
	byID = byID[strings.Index(byID, "<Part"):]
	properties := between(plain, "<xades:SignedProperties", "</xades:SignedProperties>")
	forged := strings.Replace(properties, "clerk", "director", 1)
	before := func(doc, mark, insert string) string {
		if !strings.Contains(doc, mark) {
			t.Fatalf("no %s in %s", mark, doc)
		}
		return strings.Replace(doc, mark, insert+mark, 1)
	}
	signature := between(plain, "<ds:Signature ", "</ds:Signature>")
	const amount = "<Amount>900</Amount>"
	for code, cases := range map[fault.Code]map[string]string{
		"": {
			"a comment":           before(plain, "<Amount>", "<!-- not signed -->"),
			"a comment in base64": before(plain, "=</ds:DigestValue>", "<!-- x -->"),
			"another spelling":    strings.Replace(plain, "<Amount>100", "<Amount >&#49;<![CDATA[00]]>", 1),
		},
		fault.InvalidSignature: {
			"the amount":            strings.Replace(plain, ">100<", ">900<", 1),
			"white space":           before(plain, "<Amount>", " "),
			"an instruction":        plain + "<?xml-stylesheet href='other.xsl'?>",
			"the role":              strings.Replace(plain, "clerk", "director", 1),
			"the reference":         strings.Replace(plain, `URI=""`, `URI="#xpointer(/)"`, 1),
			"a duplicate id":        before(plain, "</xades:QualifyingProperties>", forged),
			"a duplicate id first":  before(plain, "<xades:SignedProperties", forged),
			"moved properties":      before(plain, "<xades:SignedProperties", strings.Replace(forged, `Id="`, `Id="x`, 1)),
			"a copied signature":    before(open, "</Invoice>", between(open, "<ds:Signature ", "</ds:Signature>")),
			"a wrapped duplicate":   `<Part Id="part">` + amount + byID + "</Part>",
			"a duplicate in Object": before(byID, "</ds:Signature>", `<ds:Object><Part Id="part"/></ds:Object>`),
			"a missing element":     strings.Replace(byID, `Id="part"`, `Id="other"`, 1),
		},
		fault.UnsignedContent: {
			"a moved element":        "<Part>" + amount + "<Old>" + byID + "</Old></Part>",
			"beside a signed root":   "<?xml-stylesheet href='other.xsl'?>" + byID,
			"moved into a value":     before(invoice, "00</Amount>", signature),
			"moved before a value":   before(invoice, "100</Amount>", signature),
			"moved after a value":    before(invoice, "</Amount>", signature),
			"an Object":              before(plain, "</ds:Signature>", "<ds:Object>"+amount+"</ds:Object>"),
			"a foreign Object":       before(plain, "</ds:Signature>", `<ds:Object><x xmlns="urn:x"/></ds:Object>`),
			"text in an Object":      before(plain, "</ds:Object>", "pay 900"),
			"in KeyInfo":             before(plain, "</ds:KeyInfo>", amount),
			"under our prefix":       before(plain, "</ds:KeyInfo>", "<ds:Amount>900</ds:Amount>"),
			"in the value":           before(plain, "</ds:SignatureValue>", amount),
			"unsigned properties":    before(plain, "</xades:QualifyingProperties>", "<xades:UnsignedProperties>"+amount+"</xades:UnsignedProperties>"),
			"in a false signature":   before(open, "</Invoice>", `<ds:Signature xmlns:ds="`+dsSpace+`"><ds:SignedInfo>`+amount+`</ds:SignedInfo></ds:Signature>`),
			"among UBL signatures":   before(signedUBL, "<sac:SignatureInformation", amount),
			"beside a UBL signature": before(signedUBL, "</sac:SignatureInformation>", "900"),
		},
		fault.MalformedDocument: {
			"a stray child":     before(plain, "</ds:Signature>", amount),
			"second SignedInfo": before(plain, "<ds:SignatureValue", "<ds:SignedInfo/>"),
			"cut short":         plain[:len(plain)-5],
		},
		fault.UnsupportedDocument: {
			"XSLT": strings.Replace(plain, envelopedURI, "http://www.w3.org/TR/1999/REC-xslt-19991116", 1),
		},
		fault.DisallowedAlgorithm: {
			"HMAC": strings.Replace(plain, "ecdsa-sha256", "hmac-sha256", 1),
		},
		fault.NoSignature: {"unsigned": invoice},
		fault.TooLarge: {
			"signatures": before(open, "</Invoice>", strings.Repeat(`<Signature xmlns="`+dsSpace+`"/>`, maxSignatures)),
			"references": before(plain, "</ds:SignedInfo>", strings.Repeat(`<ds:Reference URI=""><ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><ds:DigestValue>AAAA</ds:DigestValue></ds:Reference>`, maxReferences)),
			"nodes":      before(plain, "</ds:KeyInfo>", strings.Repeat("<!---->", maxHeldNodes)),
			"bytes":      before(plain, "</ds:KeyInfo>", strings.Repeat(" ", maxHeldBytes)),
			"nesting":    before(plain, "</ds:KeyInfo>", strings.Repeat("<a b=''>", maxHeldPath/2)),
		},
	} {
		for name, doc := range cases {
			t.Run(name, func(t *testing.T) {
				_, err := verify(doc, nil)
				wantCode(t, err, code, "")
			})
		}
	}
}

func countersign(t testing.TB, doc string) string {
	t.Helper()
	id := query(t, doc, "string("+steps("//SignatureValue/@Id")+")")
	return signedByXMLSec(t, strings.Replace(doc, "</xades:SignedProperties>", fmt.Sprintf(
		"</xades:SignedProperties><xades:UnsignedProperties><xades:UnsignedSignatureProperties><xades:CounterSignature>%s"+
			"</xades:CounterSignature></xades:UnsignedSignatureProperties></xades:UnsignedProperties>",
		template(exclusiveURI, refTo("#"+id), "")), 1))
}

func TestCountersignature(t *testing.T) {
	signed := countersign(t, sign(t, invoice, ecSigner, formats.Options{}))
	all := wantValid(t, signed, 2).Signatures
	if all[0].Countersigns || !all[1].Countersigns || !strings.Contains(all[1].Covers, all[0].Name) {
		t.Errorf("got %+v", all)
	}
	// Anyone can countersign, so a countersignature vouches for nothing inside it.
	_, err := verify(strings.Replace(signed, "<!-- note -->", "<ds:Amount>900</ds:Amount>", 1), nil)
	wantCode(t, err, fault.UnsignedContent, "Amount")
}

func TestPSSParameters(t *testing.T) {
	const sha512 = `<DigestMethod xmlns="` + dsSpace + `" Algorithm="http://www.w3.org/2001/04/xmlenc#sha512"/>`
	for params, want := range map[string]string{
		"":                                     "PS256 32",
		sha512 + "<SaltLength>20</SaltLength>": "PS512 20",
		"<MaskGenerationFunction>" + sha512 + "</MaskGenerationFunction>": "RSA-PSS-SHA256 0",
	} {
		doc := strings.Replace(template(exclusiveURI, refTo(""), ""), more2001+`rsa-sha256"/>`,
			more2007+`rsa-pss"><RSAPSSParams xmlns="`+more2007+`">`+params+"</RSAPSSParams></ds:SignatureMethod>", 1)
		loaded, err := load(strings.NewReader(doc), strings.NewReader(doc), nil)
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(loaded.signatures[0].algorithm, " ", loaded.signatures[0].salt); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
