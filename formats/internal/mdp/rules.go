// Package mdp is modification detection and prevention (ISO 32000-2 §12.8.2): what a PDF's
// signatures allow to be done after them, and what was done.
//
// Start with [RulesOf] before changing a document, and [Check] to validate a later revision.
package mdp

import (
	"slices"
	"strings"

	"github.com/signmill/signmill/formats/internal/pdf"
)

// Permission is how much may change, numbered as DocMDP does.
type Permission int64

// The permissions, each of which includes those before it.
const (
	NoChanges   Permission = iota + 1 // except validation data and document timestamps
	FillAndSign                       // also the rule for a document that states none
	Annotate
	never // what no signature allows
)

// Rules are what the signatures in a document allow.
type Rules struct {
	Permission Permission
	Certified  bool
	Signed     bool // it has a signature or a document timestamp

	approved bool // it has a signature
	stated   bool // a certification or a lock gives the permission
	locks    []lock
}

type lock struct {
	action pdf.Name
	fields []string
}

// IsSignatureField reports whether a field is one for a signature, signed or not.
func IsSignatureField(f pdf.Field) bool { return f.Inherited("FT").Name() == "Sig" }

// SignatureOf returns the signature dictionary in a field, or null.
func SignatureOf(f pdf.Field) pdf.Value {
	if v := f.Key("V"); v.Dict()["Contents"] != nil && IsSignatureField(f) {
		return v
	}
	return f.Resolve(nil)
}

// IsTimestamp reports whether a signature dictionary is that of a document timestamp.
func IsTimestamp(signature pdf.Value) bool {
	return signature.Key("SubFilter").Name() == "ETSI.RFC3161"
}

// RulesOf gathers the certification and the locks of a document with these fields.
func RulesOf(doc *pdf.Document, fields []pdf.Field) Rules {
	r := Rules{Permission: never}
	r.addTransforms(doc.Catalog().Key("Perms").Key("DocMDP"))
	for _, f := range fields {
		if signature := SignatureOf(f); !signature.IsNull() {
			r.Signed = true
			r.approved = r.approved || !IsTimestamp(signature)
			r.addTransforms(signature)
			r.addLock(f.Key("Lock"))
		}
	}
	r.stated = r.Permission != never
	if !r.Certified {
		r.Permission = min(r.Permission, FillAndSign)
	}
	return r
}

func (r *Rules) addTransforms(signature pdf.Value) {
	for reference := range signature.Key("Reference").Items() {
		switch parameters := reference.Key("TransformParams"); reference.Key("TransformMethod").Name() {
		case "DocMDP":
			r.Certified = true
			if !r.narrow(parameters) {
				r.Permission = min(r.Permission, FillAndSign)
			}
		case "FieldMDP":
			r.addLock(parameters)
		}
	}
}

// narrow lowers the permission to the one that the parameters state, if they state one.
func (r *Rules) narrow(parameters pdf.Value) (stated bool) {
	p := Permission(parameters.Key("P").Int())
	stated = p >= NoChanges && p <= Annotate
	if stated {
		r.Permission = min(r.Permission, p)
	}
	return stated
}

func (r *Rules) addLock(parameters pdf.Value) {
	r.narrow(parameters)
	l := lock{action: parameters.Key("Action").Name()}
	for name := range parameters.Key("Fields").Items() {
		l.fields = append(l.fields, name.Text())
	}
	r.locks = append(r.locks, l)
}

// Locks reports whether a signature has locked a field, or one above it.
func (r Rules) Locks(field string) bool {
	return slices.ContainsFunc(r.locks, func(l lock) bool {
		listed := slices.ContainsFunc(l.fields, func(name string) bool {
			rest, ok := strings.CutPrefix(field, name)
			return ok && (rest == "" || rest[0] == '.')
		})
		return l.action == "All" || l.action == "Include" && listed || l.action == "Exclude" && !listed
	})
}
