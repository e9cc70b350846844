package formats

import (
	"maps"
	"slices"
	"sync"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
)

// PDFOptions steer PAdES signing.
type PDFOptions struct {
	Field    string `json:"field,omitempty" yaml:"field,omitempty"`       // an empty signature field to sign, by its full name
	Certify  int    `json:"certify,omitempty" yaml:"certify,omitempty"`   // DocMDP permission, 1 to 3; 0 for an approval signature
	Reason   string `json:"reason,omitempty" yaml:"reason,omitempty"`     // why the document is signed
	Location string `json:"location,omitempty" yaml:"location,omitempty"` // where it is signed
	Contact  string `json:"contact,omitempty" yaml:"contact,omitempty"`   // how to reach the signer

	// Seal makes the signature visible. A field that has a place on a page shows one anyway.
	Seal *Seal `json:"seal,omitempty" yaml:"seal,omitempty"`

	// Values fill placeholders of one's own in the seal's text, such as {contract}.
	Values map[string]string `json:"values,omitempty" yaml:"values,omitempty"`

	// Policy names the signature policy. Reason then shows only in the seal, as PAdES requires.
	Policy SignaturePolicy `json:"policy,omitzero" yaml:"policy,omitempty"`

	// Fonts and Logo are the paths of files for the seal. They are never read from JSON, so
	// that whoever sends a job cannot have a worker's files put into a document.
	Fonts []string `json:"-" yaml:"fonts,omitempty" config:"path"` // TrueType or OpenType, tried in order before the built-in font
	Logo  string   `json:"-" yaml:"logo,omitempty" config:"path"`  // PNG or JPEG

	// Cache, if set, keeps the decoded fonts and logo from one document to the next.
	Cache *sync.Map `json:"-" yaml:"-"`

	// Password opens an encrypted document. It is never serialized.
	Password string `json:"-" yaml:"-"`
}

// Validate checks what can be checked without a document.
func (o *PDFOptions) Validate() error {
	if o.Certify < 0 || o.Certify > 3 {
		return fault.New(fault.InvalidRequest, "certify is %d", o.Certify).
			WithHint("use 1 to allow no changes, 2 to allow form filling and signing, or 3 to allow annotations too")
	}
	texts := map[string]string{"reason": o.Reason, "location": o.Location, "contact": o.Contact}
	for name, value := range o.Values {
		if slices.Contains(builtInPlaceholders, name) {
			return fault.New(fault.InvalidRequest, "the seal's {%s} is built in, and cannot be given as a value", name).WithHint("choose another name for the value")
		}
		texts["seal's value "+name] = value
	}
	for _, what := range slices.Sorted(maps.Keys(texts)) {
		if err := validateText(what, texts[what]); err != nil {
			return err
		}
	}
	if err := o.Policy.Validate(); err != nil {
		return err
	}
	if o.Seal == nil {
		return nil
	}
	if o.Seal.LogoOnly && o.Logo == "" {
		return fault.New(fault.InvalidRequest, "the seal has logo_only, but there is no logo").WithHint("name a PNG or JPEG file in pdf.logo")
	}
	return o.Seal.validate()
}

var builtInPlaceholders = []string{"name", "organization", "issuer", "date", "time", "reason", "location", "contact"}

func validateText(what, text string) error {
	const maxText = 4000 // as UTF-16 it stays within PDF/A's limit on strings
	if !utf8.ValidString(text) || utf8.RuneCountInString(text) > maxText {
		return fault.New(fault.InvalidRequest, "the %s is not UTF-8 text of at most %d characters", what, maxText)
	}
	return nil
}
