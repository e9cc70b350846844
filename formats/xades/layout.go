package xades

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/signing"
)

// Values of formats.XMLOptions.
const (
	propertiesV1   = "v1"
	propertiesNone = "none"
	wholeDocument  = "document"
)

var forms = map[string]c14n.Form{"": c14n.Exclusive, "exclusive": c14n.Exclusive, "inclusive": c14n.Inclusive, "inclusive11": c14n.Inclusive11}

// layout is how one document is signed: a row of recipients, with the caller's options laid over it.
type layout struct {
	recipient
	recognized  *recipient // whom the document itself is for, whichever layout was named
	signatureID string     // the Id that the document expects of its signature, if any
	notes       []string
}

// newLayout chooses a row for a document with these marks, which are nil for a detached signature.
func newLayout(opts formats.Options, found marks) (*layout, error) {
	row := findRecipient(opts.XML.Layout, found)
	l := &layout{recipient: *row, recognized: findRecipient("", found)}
	l.override(opts.XML)
	if l.Layout == formats.LayoutUBL {
		l.Transform = cmp.Or(l.Transform, formats.TransformXPath) // UBL's container is made for several signatures
	}
	if row.guess != "" && opts.XML.Layout == "" && opts.XML.Policy.ID == "" {
		l.notes = append(l.notes, row.guess)
	}
	if l.namesSignature {
		l.signatureID = found.signatureID()
	}

	if l.Policy.ID == facturaePolicy.ID && l.Layout == formats.LayoutFacturae && l.Role != "" && !slices.Contains(facturaeRoles, l.Role) {
		return nil, fault.New(fault.InvalidRequest, "the Facturae policy does not allow the role %q", l.Role).
			WithHint("use emisor, receptor or tercero, or no role")
	}
	if l.plainDSig() && opts.Level.Includes(formats.BT) {
		return nil, fault.New(fault.UnsupportedDocument, "the signature is plain XML-DSig (layout %s), which has no place for the timestamp of level %s", l.Layout, opts.Level).
			WithHint("sign it at B-B, and archive the output for proof of time")
	}
	if l.plainDSig() && cmp.Or(opts.XML.Role, opts.XML.Commitment, opts.XML.Policy.ID) != "" {
		l.notes = append(l.notes, "the signature is plain XML-DSig, so it holds no role, commitment or policy")
	}
	return l, nil
}

// override replaces the row's values by those that the caller has set.
func (l *layout) override(o formats.XMLOptions) {
	l.Transform = cmp.Or(o.Transform, l.Transform)
	l.Role = cmp.Or(o.Role, l.Role)
	l.Commitment = cmp.Or(o.Commitment, l.Commitment)
	l.Reference = cmp.Or(o.Reference, l.Reference, wholeDocument)
	l.Properties = cmp.Or(o.Properties, l.Properties)
	l.SignKeyInfo = cmp.Or(o.SignKeyInfo, l.SignKeyInfo)
	l.LeafOnly = cmp.Or(o.LeafOnly, l.LeafOnly)
	l.KeyValue = cmp.Or(o.KeyValue, l.KeyValue)
	if o.Policy.ID != "" {
		l.Policy = o.Policy
		l.policyDescription = ""
	}
	if o.Place != "" {
		l.Place = o.Place
		l.Position = o.Position
	}
	if o.C14N != "" {
		l.C14N = o.C14N
		l.documentC14N = ""
	}
}

func isSet(option *bool) bool { return option != nil && *option }

func (l *layout) plainDSig() bool { return l.Properties == propertiesNone }

// method is the canonical form of the signature's own parts.
func (l *layout) method() c14n.Method { return c14n.Method{Form: forms[l.C14N]} }

// documentMethod is the canonical form of the signed content.
func (l *layout) documentMethod() c14n.Method {
	return c14n.Method{Form: forms[cmp.Or(l.documentC14N, l.C14N)]}
}

// inUBLContainer reports whether the signature goes where the UBL standard puts it.
func (l *layout) inUBLContainer() bool { return l.Layout == formats.LayoutUBL && l.Place == "" }

// leavesOut returns the name of the elements that an XPath transform leaves out, or "" if
// the transform is the enveloped one.
func (l *layout) leavesOut() string {
	switch {
	case l.Transform == "" || l.Transform == formats.TransformEnveloped:
		return ""
	case l.inUBLContainer():
		return "sig:UBLDocumentSignatures"
	}
	return "ds:Signature"
}

// nearestOnly reports whether only the one such element around the signature is left out. That
// needs XPath's here(), which validators built on Santuario 3 do not have.
func (l *layout) nearestOnly() bool {
	return l.inUBLContainer() && l.Transform == formats.TransformOASIS
}

// warnings lists the reasons to expect that the recipient will refuse the signature.
func (l *layout) warnings(algorithm signing.Algorithm) []string {
	to := l.recognized
	if to.name == "" {
		to = &l.recipient
	}
	switch {
	case to.refuses != "":
		return append(l.notes, fmt.Sprintf("%s will not take this signature: %s", to.name, to.refuses))
	case to.name == "" || slices.Contains(to.takes, algorithm):
		return l.notes
	case len(to.takes) == 0:
		return append(l.notes, fmt.Sprintf("%s is not known to take %s: its samples use RSA-SHA1, which Signmill never makes; "+
			"try one RS256 document in its test service first", to.name, algorithm))
	}
	var names []string
	for _, taken := range to.takes {
		names = append(names, string(taken))
	}
	return append(l.notes, fmt.Sprintf("%s is not known to take %s; set the profile's algorithm to %s", to.name, algorithm, strings.Join(names, " or ")))
}
