package mdp

import (
	"slices"

	"github.com/signmill/signmill/formats/internal/pdf"
)

// defaultResources compares the form's DR dictionaries. Signers add to them and replace entries:
// PDFBox files the layers of each new seal under the names of the last one's. An entry must stay
// only if something that was signed may be drawn with it.
func (c *checker) defaultResources(before, after pdf.Value, hasValues bool, changed *Change) {
	var borrowed func(pdf.Name) bool
	for _, kind := range keys(before, after) {
		old, now := before.Key(kind), after.Key(kind)
		for _, name := range keys(old, now) {
			was, is := old.Dict()[name], now.Dict()[name]
			switch {
			case was == nil && kind != "XObject": // viewers add the fonts that they substitute
				continue
			case kind == "Font" && hasValues: // a viewer may draw any field's value again
			case c.equal(was, is):
			default:
				if borrowed == nil {
					borrowed = c.borrowedNames()
				}
				if !borrowed(name) {
					continue
				}
			}
			c.objects(was, is, scope{changed, true})
		}
	}
}

// borrowedNames tells which resource names the signed annotations use without defining them.
// Viewers look for those among the form's default resources.
func (c *checker) borrowedNames() func(pdf.Name) bool {
	names := map[pdf.Name]bool{}
	seen := map[pdf.Ref]bool{}
	var visit func(appearance pdf.Value, depth int)
	visit = func(appearance pdf.Value, depth int) {
		if seen[appearance.Ref] && appearance.Ref.Num != 0 || appearance.Key("Subtype").Name() == "Image" {
			return
		}
		seen[appearance.Ref] = true
		if depth > maxAppearanceDepth {
			appearance.Fail(pdf.Malformed("an appearance is nested too deeply"))
			return
		}
		if !appearance.IsStream() { // a dictionary of appearances, by their state
			for _, state := range keys(appearance) {
				visit(appearance.Key(state), depth+1)
			}
			return
		}
		for operator, operands := range appearance.Operators() {
			kind, ok := resourceKinds[operator]
			if !ok {
				continue
			}
			for operand := range operands.Items() {
				resource := appearance.Key("Resources").Key(kind).Key(operand.Name())
				if resource.IsNull() && operand.Name() != "" {
					names[operand.Name()] = true
					resource = c.defaultResource(appearance, kind, operand.Name())
				}
				if kind == "XObject" {
					visit(resource, depth+1)
				}
			}
		}
	}
	damage := c.before.Probe(func(doc *pdf.Document) {
		for page := range doc.Pages() {
			for annotation := range page.Key("Annots").Items() {
				visit(annotation.Key("AP"), 0)
			}
		}
	})
	return func(name pdf.Name) bool { return names[name] || damage != nil }
}

const maxAppearanceDepth = 32

// resourceKinds says where each operator looks for the names among its operands.
var resourceKinds = map[string]pdf.Name{
	"Do": "XObject", "Tf": "Font", "gs": "ExtGState", "sh": "Shading",
	"cs": "ColorSpace", "CS": "ColorSpace", "scn": "Pattern", "SCN": "Pattern", "BDC": "Properties",
}

// defaultResource returns an entry of the signed form's DR, as part of the same document as v.
func (c *checker) defaultResource(v pdf.Value, kind, name pdf.Name) pdf.Value {
	return v.Resolve(c.before.Catalog().Key("AcroForm").Key("DR").Key(kind).Dict()[name])
}

// hasValueFields reports whether a form has fields other than those for signatures.
func hasValueFields(fields []pdf.Field) bool {
	return slices.ContainsFunc(fields, func(f pdf.Field) bool { return !IsSignatureField(f) })
}
