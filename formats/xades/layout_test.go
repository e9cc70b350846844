package xades

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

const (
	emptySlot = "<e:UBLExtension><e:ExtensionContent>\n</e:ExtensionContent></e:UBLExtension>"
	sifenDoc  = `<rDE xmlns="` + sifenSpace + `"><dVerFor>150</dVerFor><DE Id="018"><Amount>100</Amount></DE>` +
		"\n<gCamFuFD><dCarQR>https://example.com/qr</dCarQR></gCamFuFD></rDE>"
)

func extension(content string) string {
	return "<e:UBLExtension><e:ExtensionContent>" + content + "</e:ExtensionContent></e:UBLExtension>"
}

func ublWith(extensions, head string) string {
	if extensions != "" {
		extensions = "<e:UBLExtensions>" + extensions + "</e:UBLExtensions>"
	}
	return ublStart + extensions + head + "<Amount>100</Amount></Invoice>"
}

func rootIn(space, name, content string) string {
	return fmt.Sprintf(`<%s xmlns="%s"><Amount>100</Amount>%s</%[1]s>`, name, space, content)
}

// shape sums up a document's signature: its parent's path and the element after it, the
// canonical form, each reference with its transforms, KeyInfo, and the properties.
func shape(t *testing.T, signed string) string {
	t.Helper()
	doc, err := load(strings.NewReader(signed), strings.NewReader(signed), nil)
	if err != nil {
		t.Fatal(err)
	}
	s := doc.signatures[0]
	short := strings.NewReplacer(inclusive11URI, "incl11", inclusiveURI, "incl", exclusiveURI, "excl", envelopedURI, "env", xpathURI, "xpath")
	place := query(t, signed, "concat(local-name(//*[*[local-name()='SignedInfo']]/..), count(//*[*[local-name()='SignedInfo']]/../../preceding-sibling::*) + 1,"+
		"'>', local-name(//*[*[local-name()='SignedInfo']]/following-sibling::*))")
	parts := []string{place, s.el.FullTag(), short.Replace(attr(child(s.signedInfo, dsSpace, "CanonicalizationMethod"), "Algorithm"))}
	for i, el := range children(s.signedInfo, dsSpace, "Reference") {
		target := "doc" + attr(el, "URI")
		if s.references[i].isAll(s.properties) {
			target = "props"
		} else if s.references[i].isAll(s.keyInfo) {
			target = "key"
		}
		for _, transform := range child(el, dsSpace, "Transforms").ChildElements() {
			target += ":" + short.Replace(attr(transform, "Algorithm"))
		}
		parts = append(parts, target)
	}
	parts = append(parts, fmt.Sprint("certs=", len(children(child(s.keyInfo, dsSpace, "X509Data"), dsSpace, "X509Certificate"))))
	for _, name := range []string{"RSAKeyValue", "X509SubjectName", "SigningCertificate", "SigningCertificateV2", "SignerRole"} {
		if s.el.FindElement(".//"+name) != nil {
			parts = append(parts, name)
		}
	}
	if policy := s.el.FindElement(".//SigPolicyId/Identifier"); policy != nil {
		parts = append(parts, "policy="+policy.Text()[:min(len(policy.Text()), 32)])
	}
	return strings.Join(parts, " ")
}

// The shapes that the recipients' samples have.
var shapes = map[string]string{
	"ticketbai":       "TicketBai1> ds:Signature incl doc:env:incl props:incl key:incl certs=1 RSAKeyValue SigningCertificate policy=https://www.gipuzkoa.eus/ticketb",
	"verifactu":       "RegistroAlta1> ds:Signature incl doc:env props:incl certs=1 RSAKeyValue SigningCertificate policy=urn:oid:2.16.724.1.3.1.1.2.1.9",
	"verifactu-event": "Evento1> ds:Signature incl doc:env props:incl certs=1 RSAKeyValue SigningCertificate policy=urn:oid:2.16.724.1.3.1.1.2.1.9",
	"costa-rica":      "FacturaElectronica1> ds:Signature incl doc:env props:incl key:incl certs=1 RSAKeyValue SigningCertificate policy=https://tribunet.hacienda.go.cr/",
	"dian":            "ExtensionContent2> ds:Signature incl doc:env props:incl key:incl certs=1 SigningCertificate SignerRole policy=https://facturaelectronica.dian.",
	"sunat":           "ExtensionContent2> ds:Signature incl doc:env certs=1",
	"ubl-tr":          "ExtensionContent2> ds:Signature incl props:incl doc:env certs=1 RSAKeyValue X509SubjectName SigningCertificate SignerRole",
	"dgii":            "ECF1> Signature incl doc:env certs=1",
	"sifen":           "rDE1>gCamFuFD Signature incl doc#ID:env:excl certs=1",
	"fiskalizacija":   "EvidentirajERacunZahtjev1> ds:Signature excl doc#ID:env:excl props:excl certs=2 SigningCertificateV2",
}

// The warnings that signing with RS256 gives.
var warningsFor = map[string]string{
	"ticketbai": "ticketbai-gipuzkoa, which is a guess",
	"sunat":     "Peru's SUNAT is not known to take RS256",
	"nfe":       "Brazil's SEFAZ will not take this signature: it demands SHA-1",
	"dte":       "Chile's SII will not take this signature: it demands SHA-1",
	"sri":       "Ecuador's SRI will not take this signature: it demands SHA-1",
	"zatca":     "Saudi Arabia's ZATCA will not take this signature: it has a signing scheme",
	"myinvois":  "Malaysia's MyInvois will not take this signature: it has a signing scheme",
	"eta":       "Egypt's ETA will not take this signature",
	"cii":       "xades-detached",
	"ksef":      "xades-detached",
	"batch":     "sign each RegistroAlta",
}

var invoices = map[string]string{
	"ticketbai":       rootIn("urn:ticketbai:emision", "TicketBai", ""),
	"verifactu":       rootIn(aeatSpaces+"SuministroInformacion.xsd", "RegistroAlta", ""),
	"verifactu-event": rootIn(aeatSpaces+"EventosSIF.xsd", "RegistroEvento", "<Evento><Tipo>06</Tipo></Evento>"),
	"costa-rica":      rootIn("https://tribunet.hacienda.go.cr/docs/esquemas/2017/v4.2/facturaElectronica", "FacturaElectronica", ""),
	"dian":            ublWith(extension(`<DianExtensions xmlns="dian:gov:co:facturaelectronica:Structures-2-1"/>`)+emptySlot, ""),
	"sunat":           ublWith(extension("<x/>")+emptySlot, `<InvoiceTypeCode listAgencyName="PE:SUNAT">01</InvoiceTypeCode>`),
	"ubl-tr":          ublWith(extension("<x/>"), "<CustomizationID> TR1.2 </CustomizationID>"),
	"dgii":            "<ECF><Amount>100</Amount></ECF>",
	"sifen":           sifenDoc,
	"fiskalizacija": `<f:EvidentirajERacunZahtjev xmlns:f="http://www.porezna-uprava.gov.hr/fin/2024/types/eFiskalizacija" f:id="c1">` +
		"<Amount>100</Amount></f:EvidentirajERacunZahtjev>",
	"nfe":      rootIn("http://www.portalfiscal.inf.br/nfe", "NFe", ""),
	"dte":      rootIn("http://www.sii.cl/SiiDte", "DTE", ""),
	"sri":      `<notaCredito id="comprobante"/>`,
	"zatca":    ublWith("", "<ProfileID>reporting:1.0</ProfileID>"),
	"myinvois": ublWith("", `<InvoiceTypeCode listVersionID="1.1"/><AccountingSupplierParty><ID schemeID="TIN"/></AccountingSupplierParty>`),
	"eta":      "<document><taxpayerActivityCode>4620</taxpayerActivityCode></document>",
	"cii":      rootIn("urn:un:unece:uncefact:data:standard:CrossIndustryInvoice:100", "CrossIndustryInvoice", ""),
	"ksef":     rootIn("http://crd.gov.pl/wzor/2025/06/25/13775/", "Faktura", ""),
	"batch":    rootIn(aeatSpaces+"SuministroLR.xsd", "RegFactuSistemaFacturacion", ""),

	// These only resemble a recipient's.
	"ksef log-in":        rootIn("http://ksef.mf.gov.pl/auth/token/2.0", "AuthTokenRequest", ""),
	"peppol in soles":    ublWith("", "<CustomizationID>urn:cen.eu:en16931:2017</CustomizationID><DocumentCurrencyCode>PEN</DocumentCurrencyCode>"),
	"another's ECF":      rootIn("urn:example", "ECF", ""),
	"another's document": "<document><root>http://www.sii.cl/SiiDte</root></document>",
}

func wantRecipientServed(t *testing.T, name, doc string) {
	t.Helper()
	signed, receipt, err := trySign(doc, rsSigner, formats.Options{})
	if err != nil {
		t.Fatal(err)
	}
	wantOneInsertion(t, doc, signed)
	envelope := wantValid(t, signed, 1)
	if got, want := strings.Join(receipt.Warnings, "\n"), warningsFor[name]; !strings.Contains(got, want) || want == "" && got != "" {
		t.Errorf("the warnings are %q, want %q", got, want)
	}
	want, hasLayout := shapes[name]
	if !hasLayout {
		return
	}
	if _, id, byID := strings.Cut(envelope.Signatures[0].Covers, `id "`); byID {
		want = strings.Replace(want, "#ID", "#"+id[:strings.Index(id, `"`)], 1)
	}
	if got := shape(t, signed); got != want {
		t.Errorf("\n got %s\nwant %s", got, want)
	}
	_, receipt, err = trySign(doc, ecSigner, formats.Options{})
	if err != nil || !strings.Contains(fmt.Sprint(receipt.Warnings), "is not known to take ES256") {
		t.Errorf("with ES256: %q, %v", receipt.Warnings, err)
	}
}

func TestRecipientsAreRecognized(t *testing.T) {
	for name, doc := range invoices {
		t.Run(name, func(t *testing.T) { wantRecipientServed(t, name, doc) })
	}
	for _, row := range recipients {
		if err := row.Validate(); err != nil {
			t.Errorf("%s: %v", row.name, err)
		}
	}
}

func TestCorpusOfRecipients(t *testing.T) {
	if os.Getenv("CORPUS") == "" {
		t.Skip("CORPUS is not set")
	}
	files, _ := filepath.Glob(filepath.Join(os.Getenv("CORPUS"), "recipients", "unsigned", "*.xml"))
	if len(files) == 0 {
		t.Fatal("the corpus has no recipients/unsigned")
	}
	for _, file := range files {
		doc, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		name := strings.TrimSuffix(filepath.Base(file), ".xml")
		t.Run(name, func(t *testing.T) { wantRecipientServed(t, name, string(doc)) })
	}
}

func TestRecipientsVariants(t *testing.T) {
	const points = "<Signature><DigitalSignatureAttachment><ExternalReference><URI>#SignIt</URI></ExternalReference></DigitalSignatureAttachment></Signature>"
	bizkaia := rootIn("urn:ticketbai:anulacion", "AnulaTicketBai", "<Software><LicenciaTBAI>TBAIBI0000</LicenciaTBAI></Software>")
	for name, c := range map[string]struct {
		doc    string
		layout formats.XMLLayout
		want   string
	}{
		"Colombia without a slot":  {ublWith(extension("<x/>"), "<ProfileID>DIAN 2.1</ProfileID>"), "", "</e:UBLExtension><ext:UBLExtension"},
		"Colombia's container":     {ublWith("", "<CustomizationID>Documentos adjuntos</CustomizationID>"), "", "<ext:ExtensionContent><ds:Signature"},
		"Peru's own Id":            {ublWith(emptySlot, points), "peru", `Id="SignIt"`},
		"Peru's summary":           {strings.Replace(ublWith(emptySlot, points), ublSpaces+"Invoice-2", "urn:sunat:names:Summary-1", 1), "", `Id="SignIt"`},
		"Bizkaia by its licence":   {bizkaia, "", "batuz.eus"},
		"Araba by name":            {bizkaia, "ticketbai-araba", "araba.eus"},
		"Costa Rica 4.4":           {rootIn("https://cdn.comprobanteselectronicos.go.cr/xml-schemas/v4.4/tiqueteElectronico", "T", ""), "", "DWxin1xW"},
		"a Verifactu event, named": {invoices["verifactu-event"], "verifactu", "</ds:Signature></Evento>"},
		"a Croatian receipt":       {`<RacunZahtjev xmlns="http://www.apis-it.hr/fin/2012/types/f73" Id="r"><a/></RacunZahtjev>`, "", `<Reference URI="#r">`},
		"Paraguay without its QR":  {strings.Replace(sifenDoc, between(sifenDoc, "\n<gCam", "</gCamFuFD>"), "", 1), "", "</Signature></rDE>"},
	} {
		t.Run(name, func(t *testing.T) {
			signed := sign(t, c.doc, rsSigner, xml(formats.XMLOptions{Layout: c.layout}))
			wantValid(t, signed, 1)
			if !strings.Contains(signed, c.want) {
				t.Errorf("no %s in %s", c.want, signed)
			}
		})
	}
}

func TestGeneralSettings(t *testing.T) {
	const doc = `<?top?><a xmlns:p="urn:p"><b><c>1</c></b><b><c>2</c><p:c> </p:c></b><d/></a>`
	const defaults = " ds:Signature excl doc:env:excl props:excl certs=2 SigningCertificateV2"
	no := new(false)
	for _, c := range []struct {
		doc  string
		opts formats.XMLOptions
		want string
	}{
		{doc, formats.XMLOptions{Place: "/a/b"}, "b1>" + defaults},
		{doc, formats.XMLOptions{Place: "/*/b[2]/p:c[2]"}, "c2>" + defaults},
		{doc, formats.XMLOptions{Place: "/a/b/c", Position: "empty"}, "c2>" + defaults},
		{doc, formats.XMLOptions{Place: "/a/d", Position: "empty"}, "d1>" + defaults},
		{doc, formats.XMLOptions{Place: "/a/b[2]", Position: "after"}, "a1>d" + defaults},
		{doc, formats.XMLOptions{C14N: "inclusive11"}, "a1> ds:Signature incl11 doc:env:incl11 props:incl11 certs=2 SigningCertificateV2"},
		{doc, formats.XMLOptions{Properties: "v1", LeafOnly: yes}, "a1> ds:Signature excl doc:env:excl props:excl certs=1 SigningCertificate"},
		{doc, formats.XMLOptions{Properties: "none", SignKeyInfo: yes, KeyValue: yes}, "a1> ds:Signature excl doc:env:excl key:excl certs=2 RSAKeyValue"},
		{`<Part Id="p"><b/></Part>`, formats.XMLOptions{Reference: "/*"}, "Part1> ds:Signature excl doc#p:env:excl props:excl certs=2 SigningCertificateV2"},
		{sifenDoc, formats.XMLOptions{Reference: "document", C14N: "exclusive", LeafOnly: no}, "rDE1>gCamFuFD Signature excl doc:env:excl certs=2"},
	} {
		signed := sign(t, c.doc, rsSigner, xml(c.opts))
		wantOneInsertion(t, c.doc, signed)
		wantValid(t, signed, 1)
		if got := shape(t, signed); got != c.want {
			t.Errorf("%+v\n got %s\nwant %s", c.opts, got, c.want)
		}
	}
	for want, opts := range map[string]formats.XMLOptions{
		"no element /a/e for":     {Place: "/a/e"},
		"no element /a/b[3] for":  {Place: "/a/b[3]", Position: "after"},
		"no empty element /a/b":   {Place: "/a/b", Position: "empty"},
		"holds text":              {Place: "/a/b/c"},
		"no element /a/e to sign": {Reference: "/a/e"},
		"/a/d has no Id":          {Reference: "/a/d"},
	} {
		_, _, err := trySign(doc, rsSigner, xml(opts))
		wantCode(t, err, fault.UnsupportedDocument, want)
	}
	_, _, err := trySign(`<a><b Id="x"/><c Id="x"/></a>`, rsSigner, xml(formats.XMLOptions{Reference: "/a/c"}))
	wantCode(t, err, fault.MalformedDocument, "2 elements")
}

func TestUnsignedRemainderIsWarnedOf(t *testing.T) {
	for doc, want := range map[string]string{`<?style?><Part Id="p"><b/></Part>`: "<?style?>", `<a><Part Id="p"><b/></Part></a>`: "<a>"} {
		path := map[string]string{"<?style?>": "/Part", "<a>": "/a/Part"}[want]
		signed, receipt, err := trySign(doc, rsSigner, xml(formats.XMLOptions{Reference: path}))
		if err != nil || !strings.Contains(fmt.Sprint(receipt.Warnings), "and not "+want) {
			t.Errorf("%s: %q, %v", doc, receipt.Warnings, err)
		}
		wantXMLSecAccepts(t, signed, 1)
		_, err = verify(signed, nil)
		wantCode(t, err, fault.UnsignedContent, want)
	}
}

func TestLayoutsAtHigherLevels(t *testing.T) {
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES256)
	for _, name := range []string{"verifactu-event", "ubl-tr", "fiskalizacija"} {
		wantLevel(t, sign(t, invoices[name], id, rig.Options(formats.BLTA)), 1, formats.BLTA, 2)
		wantLevel(t, extend(t, sign(t, invoices[name], id, rig.Options(formats.BLT)), rig.Options(formats.BLTA)), 1, formats.BLTA, 2)
	}
	_, _, err := trySign(invoices["dgii"], id, rig.Options(formats.BT))
	wantCode(t, err, fault.UnsupportedDocument, "plain XML-DSig")
}

func TestUnsignedWrapper(t *testing.T) {
	signed := sign(t, sifenDoc, rsSigner, formats.Options{})
	const covers = `the element /rDE/DE with id "018", and not the format's version (dVerFor) or the QR block (gCamFuFD) beside it`
	if got := wantValid(t, strings.Replace(signed, "/qr<", "/qr?made=later<", 1), 1).Signatures[0].Covers; got != covers {
		t.Errorf("it covers %s", got)
	}
	element := between(signed, "<DE ", "</DE>")
	signature := between(signed, "<Signature ", "</Signature>")
	const forged = "<DE><Amount>900</Amount></DE>"
	for name, edits := range map[string][]string{
		"a second before":         {element, forged + element},
		"a second after":          {element, element + forged},
		"a second at the end":     {"</rDE>", forged + "</rDE>"},
		"a second in the QR":      {"</dCarQR>", "</dCarQR>" + forged},
		"a second in the value":   {"</dCarQR>", forged + "</dCarQR>"},
		"a second in KeyInfo":     {"</KeyInfo>", `<DE xmlns="` + sifenSpace + `"/></KeyInfo>`},
		"moved into the QR":       {element, "", "</gCamFuFD>", element + "</gCamFuFD>"},
		"moved behind the QR":     {element, "", "</rDE>", element + "</rDE>"},
		"swapped for a forgery":   {element, forged, "</dVerFor>", element + "</dVerFor>"},
		"moved into an Object":    {element, forged, "</Signature>", `<Object><x xmlns="` + sifenSpace + `">` + element + "</x></Object></Signature>"},
		"alone in an Object":      {element, "", "</Signature>", "<Object>" + strings.Replace(element, "<DE", `<DE xmlns="`+sifenSpace+`"`, 1) + "</Object></Signature>"},
		"the signature moved":     {signature, "", "</gCamFuFD>", signature + "</gCamFuFD>"},
		"a second QR block":       {"</rDE>", "<gCamFuFD/></rDE>"},
		"text in the root":        {"</rDE>", "pay 900</rDE>"},
		"an attribute":            {"<dVerFor>", `<dVerFor Amount="900">`},
		"another namespace":       {"<dVerFor>", `<dVerFor xmlns="urn:x">`},
		"another element":         {"</rDE>", "<Amount>900</Amount></rDE>"},
		"inside another document": {"<rDE", "<rDE xmlns='" + sifenSpace + "'>" + forged + "<rDE", "</rDE>", "</rDE></rDE>"},
	} {
		_, err := verify(strings.NewReplacer(edits...).Replace(signed), nil)
		if code := fault.CodeOf(err); code != fault.UnsignedContent && code != fault.InvalidSignature {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestEveryValidLayoutHasARow(t *testing.T) {
	hint := fault.From(formats.XMLOptions{Layout: "?"}.Validate()).Hint
	for name := range strings.SplitSeq(between(hint, "plain", ", or"), ", ") {
		if name != "or" && findRecipient(formats.XMLLayout(name), nil) == nil {
			t.Errorf("there is no row for %q", name)
		}
	}
}
