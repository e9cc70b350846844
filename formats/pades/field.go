package pades

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/mdp"
	"github.com/signmill/signmill/formats/internal/pdf"
	"github.com/signmill/signmill/formats/internal/seal"
)

const (
	printedAndLocked     = 4 | 128 // a widget's flags; PDF/A demands the first
	signedAndAppendsOnly = 1 | 2   // a form's SigFlags
)

// emptyField returns the field that the options name, if it may be signed.
func (u *update) emptyField(name string) (pdf.Field, error) {
	for _, f := range u.fields {
		if f.Name != name || !takesSignature(f) {
			continue
		}
		switch {
		case !f.Key("V").IsNull():
			return f, fault.New(fault.NotPermitted, "field %q is already signed", name).
				WithHint("name an empty field, or none to have a new one made")
		case u.rules.Locks(name):
			return f, fault.New(fault.NotPermitted, "field %q is locked by an earlier signature", name).
				WithHint("name another field, or none to have a new one made")
		case !u.doc.MayFillField():
			return f, encryptionForbids("signing")
		}
		return f, nil
	}
	return pdf.Field{}, fault.New(fault.InvalidRequest, "the PDF has no signature field %q", name).
		WithHint("its empty signature fields are: %s", u.emptyFieldNames())
}

// takesSignature tells a signature field from a node that only groups such fields.
func takesSignature(f pdf.Field) bool {
	return mdp.IsSignatureField(f) && f.Key("Kids").Len() <= len(f.Widgets)
}

const noFields = "none"

// emptyFieldNames lists the first few fields that could be signed, for a message.
func (u *update) emptyFieldNames() string {
	var names []string
	for _, f := range u.fields {
		if takesSignature(f) && f.Key("V").IsNull() && !u.rules.Locks(f.Name) && len(names) < 10 {
			names = append(names, fmt.Sprintf("%q", f.Name))
		}
	}
	return cmp.Or(strings.Join(names, ", "), noFields)
}

// mayAddSignatureField refuses a new field that the encryption forbids, and points to those that
// could be signed instead.
func (u *update) mayAddSignatureField() error {
	if u.doc.MayAddField() {
		return nil
	}
	err := encryptionForbids("adding a signature field")
	if names := u.emptyFieldNames(); names != noFields && u.doc.MayFillField() {
		return err.WithHint("sign one of its empty fields with --field: %s; or give the profile the owner's password", names)
	}
	return err
}

func encryptionForbids(what string) *fault.Error {
	return fault.New(fault.NotPermitted, "the PDF's encryption does not permit %s", what).
		WithHint("give the profile the owner's password, or ask the author for a copy that allows signing")
}

// newField adds a signature field, merged with its widget, to a page. An empty rectangle makes
// it invisible.
func (u *update) newField(prefix string, page pdf.Value, rect pdf.Rect) (pdf.Field, error) {
	if err := u.mayAddSignatureField(); err != nil {
		return pdf.Field{}, err
	}
	if page.Ref.Num == 0 {
		return pdf.Field{}, pdf.Malformed("it has no pages")
	}
	if rect.Empty() {
		// PDF/UA asks no tag of a widget outside the crop box.
		shown := seal.Shown(page)
		x, y := min(0, shown.X0), min(0, shown.Y0)
		rect = pdf.Rect{X0: x, Y0: y, X1: x, Y1: y}
	}
	name := u.unusedName(prefix)
	widget := u.doc.Add(pdf.Dict{
		"FT": pdf.Name("Sig"), "T": pdf.Text(name), "TU": pdf.Text(prefix),
		"Type": pdf.Name("Annot"), "Subtype": pdf.Name("Widget"), "F": printedAndLocked, "P": page.Ref, "Rect": rect.Array(),
	})
	u.annotate(page, widget)
	// Some writers use one array for both the page's annotations and the form's fields.
	if fields := u.form().Key("Fields"); fields.Ref.Num == 0 || fields.Ref != page.Key("Annots").Ref {
		u.form().Append("Fields", widget.Ref)
	}
	if rect.Empty() {
		if ref, ok := u.unseenAppearance(); ok {
			widget.Set("AP", pdf.Dict{"N": ref})
		}
	}
	field := pdf.Field{Value: widget, Name: name, Widgets: []pdf.Value{widget}}
	u.fields = append(u.fields, field)
	return field, nil
}

// annotate adds an annotation to a page.
func (u *update) annotate(page, annotation pdf.Value) {
	annotations := page.Key("Annots")
	if u.rules.Signed || annotations.Len() == 0 { // what is signed is changed as little as can be
		page.Append("Annots", annotation.Ref)
	} else {
		// The page gets an array of its own, since other pages may share this one. It holds only
		// references (ISO 32000-2 §7.7.3.3): Acrobat is reported to void a certification otherwise.
		list := slices.Clone(annotations.Array())
		for i, item := range list {
			if inline, ok := item.(pdf.Dict); ok {
				list[i] = u.doc.Add(inline).Ref
			}
		}
		page.Set("Annots", append(list, annotation.Ref))
	}
	u.tag(page, annotation)
}

// unseenAppearance returns an appearance for a widget that has no area, since PDF/A-1 wants one
// even so. After a signature it borrows one: a new one counts as form filling to some
// validators, which a lock or "no changes allowed" forbids even to a timestamp.
func (u *update) unseenAppearance() (pdf.Ref, bool) {
	if !u.rules.Signed {
		return u.doc.Add(&pdf.Stream{Dict: pdf.Dict{
			"Type": pdf.Name("XObject"), "Subtype": pdf.Name("Form"), "BBox": pdf.Rect{}.Array(), "Resources": pdf.Dict{},
		}}).Ref, true
	}
	for _, f := range u.fields {
		for _, widget := range f.Widgets {
			normal := widget.Key("AP").Key("N")
			if normal.IsStream() && mdp.IsSignatureField(f) && (u.doc.Version <= "1.4" || widget.Key("Rect").Rect().Empty()) {
				return normal.Ref, true
			}
		}
	}
	return pdf.Ref{}, false
}

func (u *update) unusedName(prefix string) string {
	taken := make(map[string]bool, len(u.fields))
	for _, f := range u.fields {
		first, _, _ := strings.Cut(f.Name, ".")
		taken[first] = true
	}
	for n := 1; ; n++ {
		if name := fmt.Sprint(prefix, n); !taken[name] {
			return name
		}
	}
}

func (u *update) form() pdf.Value {
	catalog := u.doc.Catalog()
	if catalog.Key("AcroForm").Dict() == nil {
		catalog.Set("AcroForm", u.doc.Add(pdf.Dict{}).Ref)
	}
	return catalog.Key("AcroForm")
}

// fill makes a signature dictionary a field's value.
func (u *update) fill(field pdf.Field, signature pdf.Dict) pdf.Ref {
	ref := u.doc.Add(signature).Ref
	field.Set("V", ref)
	if !u.rules.Signed {
		// Poppler looks for the value in a widget that is an object of its own. After a signature
		// that is not done, since other validators might take it for tampering.
		for _, widget := range field.Widgets {
			widget.Set("V", ref)
		}
	}
	if form := u.form(); form.Key("SigFlags").Int() != signedAndAppendsOnly {
		form.Set("SigFlags", signedAndAppendsOnly)
	}
	return ref
}

// pageOf returns the page that shows a widget, which need not say so itself.
func (u *update) pageOf(widget pdf.Value) pdf.Value {
	if page := widget.Key("P"); page.Dict() != nil {
		return page
	}
	for page := range u.doc.Pages() {
		if slices.Contains(page.Key("Annots").Array(), pdf.Object(widget.Ref)) {
			return page
		}
	}
	return u.doc.Page(1)
}
