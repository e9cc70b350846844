package mdp

import (
	"slices"

	"github.com/signmill/signmill/formats/internal/pdf"
)

// annotations compares a page's lists. Those that stay must keep their order, in which they
// are painted.
func (c *checker) annotations(signedPage, currentPage pdf.Value, number int) {
	label := func(a pdf.Value, verb string) *Change {
		return change(annotationClass(a), "a %s annotation on page %d was %s", a.Key("Subtype").Name(), number, verb)
	}
	before, after := signedPage.Key("Annots"), currentPage.Key("Annots")
	old, now := numbers(before), numbers(after)

	var inline []pdf.Value // signed annotations that are no objects of their own, and are not matched yet
	var kept []pdf.Value   // the signed annotations that remain, in their signed order
	for a := range before.Items() {
		switch {
		case a.Ref.Num == 0:
			inline = append(inline, a)
			kept = append(kept, a)
		case now[a.Ref.Num]:
			kept = append(kept, a)
		default:
			c.note(label(a, "removed"))
		}
	}
	var stayed []pdf.Value // the same annotations, in their present order
	for a := range after.Items() {
		switch field, isStamp := c.visibleStamps[a.Ref.Num]; {
		case a.Ref.Num != 0 && old[a.Ref.Num]:
			stayed = append(stayed, a)
		case isStamp && a.Ref.Num != 0 && c.coversSomething(a, signedPage.Ref):
			c.note(change(Annotation, "a visible field %q was put over the content of page %d", field, number))
		case c.newWidgets[a.Ref.Num]:
		case len(inline) > 0 && (a.Ref.Num == 0 || c.equal(inline[0].Object, a.Object)):
			// A signer may make an object of an inline annotation, as the standard wants.
			stayed = append(stayed, a.Resolve(a.Object))
			inline = inline[1:]
		default:
			added := label(a, "added")
			added.remark = added.Class == Annotation && isRemark(a)
			c.note(added)
		}
	}
	if !slices.EqualFunc(kept, stayed, func(a, b pdf.Value) bool { return a.Ref == b.Ref }) {
		c.note(change(Other, "the annotations on page %d were rearranged", number))
		return
	}
	for i, a := range kept {
		if c.exempted[a.Ref.Num] {
			continue
		}
		changed := label(a, "changed")
		if annotationClass(stayed[i]) == Other {
			changed.Class = Other
		}
		c.exempt(a, stayed[i], changed)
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
	highlights := kind == "Highlight" && isLight(annotation.Key("C"))
	return (kind == "Text" || kind == "Popup" || highlights) && annotation.Dict()["AP"] == nil
}

// isLight reports whether black text can be read under a highlight of this colour. It converts the
// colour to grey as ISO 32000-2 §10.4.2 does.
func isLight(colour pdf.Value) bool {
	const darkest = 0.25 // pure red is 0.3
	part := func(i int) float64 {
		value, _ := colour.Index(i).Number()
		return min(max(value, 0), 1)
	}
	weighted := 0.3*part(0) + 0.59*part(1) + 0.11*part(2)
	switch colour.Len() {
	case 1:
		return part(0) >= darkest
	case 3:
		return weighted >= darkest
	case 4:
		return 1-weighted-part(3) >= darkest
	}
	return false
}
