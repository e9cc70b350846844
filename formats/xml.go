package formats

import (
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/internal/pki/digest"
)

// XMLOptions steer XAdES signing. A layout is a recipient's values for the other options, and an
// option that is set replaces its layout's value.
type XMLOptions struct {
	Layout    XMLLayout    `json:"layout,omitempty" yaml:"layout,omitempty"`       // empty recognizes it from the document
	Transform XMLTransform `json:"transform,omitempty" yaml:"transform,omitempty"` // empty is enveloped, or xpath in UBL and beside other signatures
	Role      string       `json:"role,omitempty" yaml:"role,omitempty"`           // the signer's claimed role
	Policy    XMLPolicy    `json:"policy,omitzero" yaml:"policy,omitempty"`        // replaces the layout's policy

	// Commitment says what the signer means by signing: origin, receipt, delivery, sender,
	// approval, creation, or any URI or OID.
	Commitment string `json:"commitment,omitempty" yaml:"commitment,omitempty"`

	// Place is the path of an element, such as /Invoice/Extensions/Extension[2]. Position says
	// where the signature goes: "last" in that element, "after" it, or in the first "empty" one.
	Place    string `json:"place,omitempty" yaml:"place,omitempty"`
	Position string `json:"position,omitempty" yaml:"position,omitempty"`

	// Reference is the path of the one element to sign, by its Id, or "document" for all.
	Reference string `json:"reference,omitempty" yaml:"reference,omitempty"`

	// Properties is "v2" for SigningCertificateV2 and SignerRoleV2, "v1" for their forms of
	// XAdES 1.3.2, or "none" for plain XML-DSig.
	Properties string `json:"properties,omitempty" yaml:"properties,omitempty"`

	C14N        string `json:"c14n,omitempty" yaml:"c14n,omitempty"`                   // exclusive, inclusive or inclusive11
	SignKeyInfo *bool  `json:"sign_key_info,omitempty" yaml:"sign_key_info,omitempty"` // adds a reference to KeyInfo
	LeafOnly    *bool  `json:"leaf_only,omitempty" yaml:"leaf_only,omitempty"`         // KeyInfo holds the signer's certificate without its chain
	KeyValue    *bool  `json:"key_value,omitempty" yaml:"key_value,omitempty"`         // KeyInfo repeats an RSA key as RSAKeyValue
}

// XMLLayout says where a signature goes and which properties it has.
type XMLLayout string

// The general layouts. docs/xml.md lists the names of those for other recipients.
const (
	LayoutPlain     XMLLayout = "plain"     // as the root's last child
	LayoutUBL       XMLLayout = "ubl"       // in an extension of its own
	LayoutFacturae  XMLLayout = "facturae"  // under the Facturae 3.1 signature policy
	LayoutFatturaPA XMLLayout = "fatturapa" // as XAdES-BES
)

// XMLTransform says how a signature leaves itself out of what it signs.
type XMLTransform string

// The transforms.
const (
	TransformEnveloped XMLTransform = "enveloped" // every validator knows it, and no signature can follow
	TransformXPath     XMLTransform = "xpath"     // leaves out other signatures too, so that more can follow
	TransformOASIS     XMLTransform = "oasis"     // like xpath, but in UBL by the standard's expression, which EU DSS rejects
)

// XMLPolicy names the signature policy under which a signature is made.
type XMLPolicy struct {
	ID     string `json:"id" yaml:"id"`                       // a URI or an OID
	Digest string `json:"digest" yaml:"digest"`               // SHA-1 or SHA-2 of the policy document, in base64 or hex
	URL    string `json:"url,omitempty" yaml:"url,omitempty"` // where a reader finds it; never fetched
}

const xmlName = `[\pL_][\pL\d_.-]*`

var (
	uriOrOID    = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*:\S+|\d+(\.\d+)+)$`)
	elementPath = regexp.MustCompile(`^(/(\*|(` + xmlName + `:)?` + xmlName + `)(\[[1-9]\d{0,8}\])?)+$`)
	commitments = []string{"origin", "receipt", "delivery", "sender", "approval", "creation"}
	xmlLayouts  = []string{
		"plain", "ubl", "facturae", "fatturapa", "ticketbai-araba", "ticketbai-bizkaia", "ticketbai-gipuzkoa", "verifactu",
		"costa-rica", "colombia", "peru", "turkey", "dominican-republic", "paraguay", "croatia",
	}
)

// Validate refuses, with fault.InvalidRequest, options that no document could be signed with.
func (o XMLOptions) Validate() error {
	invalid := func(field string, value any, hint string) error {
		return fault.New(fault.InvalidRequest, "the XML option %s cannot be %q", field, value).WithHint("%s", hint)
	}
	for field, text := range map[string]string{"role": o.Role, "commitment": o.Commitment, "policy.id": o.Policy.ID, "policy.url": o.Policy.URL} {
		if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !c14n.IsChar(r) }) {
			return invalid(field, text, "use UTF-8 text without control characters")
		}
	}
	for _, choice := range []struct {
		field, value string
		allowed      []string
	}{
		{"layout", string(o.Layout), xmlLayouts},
		{"transform", string(o.Transform), []string{"enveloped", "xpath", "oasis"}},
		{"position", o.Position, []string{"last", "after", "empty"}},
		{"properties", o.Properties, []string{"v2", "v1", "none"}},
		{"c14n", o.C14N, []string{"exclusive", "inclusive", "inclusive11"}},
	} {
		if choice.value != "" && !slices.Contains(choice.allowed, choice.value) {
			return invalid(choice.field, choice.value, "use one of "+strings.Join(choice.allowed, ", ")+", or leave it out")
		}
	}
	const pathHint = "write the elements' names from the root down, such as /Invoice/Extensions/Extension[2]; * stands for any name"
	switch {
	case o.Place != "" && !elementPath.MatchString(o.Place):
		return invalid("place", o.Place, pathHint)
	case o.Position != "" && o.Place == "":
		return invalid("position", o.Position, "set place too, to the element that the position is about")
	case o.Position == "after" && strings.Count(o.Place, "/") == 1:
		return invalid("place", o.Place, "nothing can follow the root; name an element inside it, or another position")
	case o.Reference != "" && o.Reference != "document" && !elementPath.MatchString(o.Reference):
		return invalid("reference", o.Reference, pathHint)
	case o.Commitment != "" && !slices.Contains(commitments, o.Commitment) && !uriOrOID.MatchString(o.Commitment):
		return invalid("commitment", o.Commitment, "use "+strings.Join(commitments, ", ")+", a URI or an OID")
	case o.Policy == XMLPolicy{}:
		return nil
	case !uriOrOID.MatchString(o.Policy.ID):
		return invalid("policy.id", o.Policy.ID, "use the policy's URI or OID")
	}
	if hash, _ := digest.Parse(o.Policy.Digest); hash == 0 {
		return invalid("policy.digest", o.Policy.Digest, "use the SHA-1 or SHA-2 digest of the policy document, in base64 or hex")
	}
	return nil
}
