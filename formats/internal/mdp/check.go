package mdp

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/pdf"
)

// Class is a kind of change.
type Class string

// The classes of change.
const (
	Metadata       Class = "metadata"
	ValidationData Class = "validation data"
	Timestamp      Class = "document timestamp"
	Signature      Class = "signature"
	FormFilling    Class = "form filling"
	Annotation     Class = "annotation"
	Other          Class = "other change"
)

func (c Class) needs() Permission {
	switch c {
	case Metadata, ValidationData, Timestamp:
		return NoChanges
	case Signature, FormFilling:
		return FillAndSign
	case Annotation:
		return Annotate
	default:
		return never
	}
}

// Change is one difference between two revisions.
type Change struct {
	Class Class
	What  string // such as `field "total" was filled in`

	remark bool // it adds an annotation that nobody can take for part of the page
}

func (c Change) String() string { return string(c.Class) + ": " + c.What }

func change(class Class, format string, args ...any) *Change {
	return &Change{Class: class, What: fmt.Sprintf(format, args...)}
}

// checker goes through the parts of a document that may change, and leaves all else that can
// be reached from its trailer to a strict comparison.
type checker struct {
	comparison
	rules Rules

	newFields  map[int32]bool // signature fields that were added
	newWidgets map[int32]bool // widgets that may appear on a page
}

// Check lists the changes from a signed revision to the current one. It fails with
// fault.ModifiedAfterSigning if the signatures in the signed revision do not allow one of them.
//
// It compares what the two revisions show, not what the updates between them list. So it makes
// no difference whether an object was rewritten, freed, swapped for one that lay hidden in the
// signed bytes, or supplied only now for a reference that led nowhere.
func Check(signed, current *pdf.Document) ([]Change, error) {
	fields := signed.Fields()
	c := &checker{
		comparison: newComparison(signed, current), rules: RulesOf(signed, fields),
		newFields: map[int32]bool{}, newWidgets: map[int32]bool{},
	}
	c.form(fields)
	c.pages()
	c.catalog()
	c.finish()
	if current.Rebuilt() {
		c.note(change(Other, "the cross-references of a later revision are broken"))
	} else if ref, ok := current.Unlisted(signed.Size()); ok {
		c.note(change(Other, "object %d was added outside the cross-references", ref.Num))
	}
	if err := cmp.Or(signed.Err(), current.Err()); err != nil {
		return nil, err
	}
	for _, found := range c.changes {
		if found.Class.needs() > c.rules.Permission && (!found.remark || c.rules.stated) {
			return nil, fault.New(fault.ModifiedAfterSigning, "%s after signing, which %s", found.What, c.rules.forbids(found.Class)).
				WithHint("what was signed is the first %d bytes of the file; ask the sender for that version", signed.Size())
		}
	}
	return c.changes, nil
}

func (r Rules) forbids(class Class) string {
	switch {
	case class == Other:
		return "no signature allows"
	case r.Permission == NoChanges:
		return `"no changes allowed" forbids`
	default:
		return "only a certification that allows annotations permits"
	}
}

func (c *checker) catalog() {
	before, after := c.before.Trailer(), c.after.Trailer()
	if !pdf.SamePlace(before, after, "Info") { // it is not read without need, since writers often botch its strings
		c.entry(before, after, "Info", change(Metadata, "the document information changed"))
	}
	c.entry(before, after, "Encrypt", change(Other, "the encryption changed"))

	before, after = c.before.Catalog(), c.after.Catalog()
	c.judge(before, after, change(Other, "the catalog was replaced"))
	for _, key := range keys(before, after) {
		switch key {
		case "AcroForm":
		case "DSS":
			c.entry(before, after, key, change(ValidationData, "the security store was updated"))
		case "Metadata", "Extensions", "Version":
			c.entry(before, after, key, change(Metadata, "the catalog's /%s changed", key))
		case "Pages":
			c.entry(before, after, key, change(Other, "the pages changed"))
		default:
			c.entry(before, after, key, change(Other, "the catalog's /%s changed", key))
		}
	}
}

func (c *checker) pages() {
	number, tree := 0, change(Other, "the pages changed")
	for before, above := range c.before.Pages() {
		number++
		if before.Ref.Num == 0 {
			continue // it is compared as part of the tree
		}
		after, changed := c.current(before), change(Other, "page %d changed", number)
		c.judge(before, after, changed)
		c.pagesSeen[before.Ref.Num] = true
		c.entries(before, after, changed, "Annots", "Tabs", "Parent", "Resources", "MediaBox", "CropBox", "Rotate")
		for _, key := range []pdf.Name{"Resources", "MediaBox", "CropBox", "Rotate"} {
			old, now := before.Dict()[key], after.Dict()[key]
			if old == nil && now != nil { // iText and Acrobat spell out what a page had implied
				old = implied(append(slices.Clip(above), before), key)
			}
			c.objects(old, now, scope{change: changed}.below(key))
		}
		c.objects(before.Dict()["Parent"], after.Dict()["Parent"], scope{tree, true})
		if before.Dict()["Annots"] != nil || after.Dict()["Annots"] != nil {
			c.annotations(before.Key("Annots"), after.Key("Annots"), number)
		}
	}
}

// implied returns what the last node on a path through the page tree inherits, or else the
// default (ISO 32000-2 §7.7.3.3).
func implied(path []pdf.Value, key pdf.Name) pdf.Object {
	for _, node := range slices.Backward(path) {
		if value := node.Dict()[key]; value != nil {
			return value
		}
	}
	switch key {
	case "CropBox":
		return implied(path, "MediaBox")
	case "Rotate":
		return int64(0)
	}
	return nil
}

// annotations compares a page's lists. Those that stay must keep their order, in which they
// are painted.
func (c *checker) annotations(before, after pdf.Value, page int) {
	label := func(a pdf.Value, verb string) *Change {
		return change(annotationClass(a), "a %s annotation on page %d was %s", a.Key("Subtype").Name(), page, verb)
	}
	old, now := numbers(before), numbers(after)
	var kept, stayed []pdf.Value
	for a := range before.Items() {
		if now[a.Ref.Num] {
			kept = append(kept, a)
		} else {
			c.note(label(a, "removed"))
		}
	}
	for a := range after.Items() {
		if old[a.Ref.Num] {
			stayed = append(stayed, a)
		} else if !c.newWidgets[a.Ref.Num] {
			added := label(a, "added")
			added.remark = added.Class == Annotation && isRemark(a)
			c.note(added)
		}
	}
	if !slices.EqualFunc(kept, stayed, func(a, b pdf.Value) bool { return a.Ref == b.Ref }) {
		c.note(change(Other, "the annotations on page %d were rearranged", page))
		return
	}
	for i, a := range kept {
		if c.judged[a.Ref.Num] {
			continue
		}
		changed := label(a, "changed")
		if annotationClass(stayed[i]) == Other {
			changed.Class = Other
		}
		c.judge(a, stayed[i], changed)
		c.entries(a, stayed[i], changed)
	}
}

// numbers returns the object numbers in an array. Zero stands for any direct object.
func numbers(array pdf.Value) map[int32]bool {
	set := map[int32]bool{}
	for item := range array.Items() {
		set[item.Ref.Num] = true
	}
	return set
}

// annotationClass tells comments from the annotations that act or belong to a form.
func annotationClass(annotation pdf.Value) Class {
	if !annotation.Key("A").IsNull() || !annotation.Key("AA").IsNull() {
		return Other
	}
	switch annotation.Key("Subtype").Name() {
	case "Text", "FreeText", "Line", "Square", "Circle", "Polygon", "PolyLine", "Highlight", "Underline",
		"Squiggly", "StrikeOut", "Caret", "Stamp", "Ink", "Popup", "FileAttachment", "Sound":
		return Annotation
	default:
		return Other
	}
}

// isRemark reports whether an annotation is a note or a highlight that the viewer draws in its
// own way. One that brings its appearance can paint another amount, whatever its kind.
func isRemark(annotation pdf.Value) bool {
	kind := annotation.Key("Subtype").Name()
	return (kind == "Text" || kind == "Popup" || kind == "Highlight") && annotation.Dict()["AP"] == nil
}
