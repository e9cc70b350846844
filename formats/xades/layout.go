package xades

import (
	"cmp"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
)

// layout is what a kind of document demands of its signature.
type layout struct {
	formats.XMLOptions // with the layout's defaults filled in

	method  c14n.Method
	legacy  bool // the 2006 forms of SigningCertificate and SignerRole
	keyInfo bool // KeyInfo is signed
}

var (
	facturaePolicy = formats.XMLPolicy{
		ID:     "http://www.facturae.es/politica_de_firma_formato_facturae/politica_de_firma_formato_facturae_v3_1.pdf",
		Digest: "Ohixl6upD6av8N7pEvDABhEL6hM=",
	}
	facturaeRoles = []string{"emisor", "receptor", "tercero", "supplier", "customer", "third party"}
)

func layoutOf(root *c14n.Token) formats.XMLLayout {
	switch local := string(root.Local()); {
	case strings.HasPrefix(root.Space, ublSpaces):
		return formats.LayoutUBL
	case local == "Facturae" && strings.HasPrefix(root.Space, "http://www.facturae."):
		return formats.LayoutFacturae
	case strings.HasPrefix(root.Space, "http://ivaservizi.agenziaentrate.gov.it/docs/xsd/fatture/"),
		strings.HasPrefix(root.Space, "http://www.fatturapa.gov.it/sdi/fatturapa/"):
		return formats.LayoutFatturaPA
	}
	return formats.LayoutPlain
}

func newLayout(opts formats.XMLOptions, otherwise formats.XMLLayout) (*layout, error) {
	l := &layout{XMLOptions: opts, method: c14n.Method{Form: c14n.Exclusive}}
	l.Layout = cmp.Or(l.Layout, otherwise)
	switch l.Layout {
	case formats.LayoutUBL:
		l.Transform = cmp.Or(l.Transform, formats.TransformXPath) // UBL's container is made for several signatures
	case formats.LayoutFatturaPA:
		l.legacy = true
	case formats.LayoutFacturae:
		l.method.Form, l.legacy, l.keyInfo = c14n.Inclusive, true, true
		l.Policy = cmp.Or(l.Policy, facturaePolicy)
		if l.Policy.ID == facturaePolicy.ID && l.Role != "" && !slices.Contains(facturaeRoles, l.Role) {
			return nil, fault.New(fault.InvalidRequest, "the Facturae policy does not allow the role %q", l.Role).
				WithHint("use emisor, receptor or tercero, or no role")
		}
	}
	return l, nil
}

// leavesOut returns the name of the elements that an XPath transform leaves out, or "" if
// the transform is the enveloped one.
func (l *layout) leavesOut() string {
	switch {
	case l.Transform == "" || l.Transform == formats.TransformEnveloped:
		return ""
	case l.Layout == formats.LayoutUBL:
		return "sig:UBLDocumentSignatures"
	}
	return "ds:Signature"
}

// nearestOnly reports whether only the one such element around the signature is left out. That
// needs XPath's here(), which validators built on Santuario 3 no longer have.
func (l *layout) nearestOnly() bool {
	return l.Layout == formats.LayoutUBL && l.Transform == formats.TransformOASIS
}

// schemaWarnings tells of an invoice whose schema has no place for a signature.
func schemaWarnings(root *c14n.Token) []string {
	var schema string
	switch local := string(root.Local()); {
	case local == "CrossIndustryInvoice" || local == "CrossIndustryDocument":
		schema = "CII"
	case local == "Faktura" && strings.HasPrefix(root.Space, "http://crd.gov.pl/wzor/"):
		schema = "KSeF"
	default:
		return nil
	}
	return []string{"the schema of " + schema + " invoices has no place for a signature, so a recipient that checks the " +
		"schema will refuse this file; the xades-detached format leaves the invoice as it is"}
}

// ublPath leads from the root of a UBL document to a signature's parent.
var ublPath = []string{
	"ext:UBLExtensions", "ext:UBLExtension", "ext:ExtensionContent", "sig:UBLDocumentSignatures", "sac:SignatureInformation",
}

const ublSignatures = 4 // the length of the path to the element that holds all signatures

// placer finds the place for a signature among a document's tokens.
type placer struct {
	ubl     bool
	matched int // how much of ublPath is open
}

// before reports whether the signature goes just before this token, and inside which new elements.
func (p *placer) before(t *c14n.Token) (wrappers []string, here bool) {
	start, end := t.Kind == c14n.Start, t.Kind == c14n.End
	switch {
	case !p.ubl:
		return nil, end && t.Depth == 1
	case start && t.Depth == p.matched+2 && p.matched < ublSignatures && is(t, ublPath[p.matched]):
		p.matched++
	case start && t.Depth == 2:
		return ublPath, true
	case end && t.Depth == p.matched+1:
		if p.matched <= 1 || p.matched == ublSignatures {
			return ublPath[p.matched:], true
		}
		p.matched-- // an extension that is about something else
	}
	return nil, false
}
