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

// XMLOptions steer XAdES signing.
type XMLOptions struct {
	Layout    XMLLayout    `json:"layout,omitempty" yaml:"layout,omitempty"`       // empty chooses by the root's namespace
	Transform XMLTransform `json:"transform,omitempty" yaml:"transform,omitempty"` // empty is enveloped, or xpath in UBL and beside other signatures
	Role      string       `json:"role,omitempty" yaml:"role,omitempty"`           // the signer's claimed role
	Policy    XMLPolicy    `json:"policy,omitzero" yaml:"policy,omitempty"`        // replaces the layout's policy

	// Commitment says what the signer means by signing: origin, receipt, delivery, sender,
	// approval, creation, or any URI or OID.
	Commitment string `json:"commitment,omitempty" yaml:"commitment,omitempty"`
}

// XMLLayout says where a signature goes and which properties it has.
type XMLLayout string

// The layouts.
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

var (
	uriOrOID    = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9+.-]*:\S+|\d+(\.\d+)+)$`)
	commitments = []string{"origin", "receipt", "delivery", "sender", "approval", "creation"}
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
	switch {
	case !slices.Contains([]XMLLayout{"", LayoutPlain, LayoutUBL, LayoutFacturae, LayoutFatturaPA}, o.Layout):
		return invalid("layout", o.Layout, "use plain, ubl, facturae or fatturapa, or leave it out")
	case !slices.Contains([]XMLTransform{"", TransformEnveloped, TransformXPath, TransformOASIS}, o.Transform):
		return invalid("transform", o.Transform, "use enveloped, xpath or oasis, or leave it out")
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
