package mdp

import (
	"slices"

	"github.com/signmill/signmill/formats/internal/content"
	"github.com/signmill/signmill/formats/internal/pdf"
)

// The flags of an annotation that let a viewer draw it outside its rectangle.
const noZoom, noRotate = 8, 16

// wellFormed reports whether every viewer reads the same rectangle for a widget.
func wellFormed(widget pdf.Value) bool {
	for i := range 4 {
		if _, ok := widget.Key("Rect").Index(i).Number(); !ok {
			return false
		}
	}
	return true
}

// visible reports whether any viewer might draw a widget.
func visible(widget pdf.Value) bool {
	return !wellFormed(widget) || !widget.Key("Rect").Rect().Empty() || widget.Key("F").Int()&noZoom != 0
}

// paints reports whether a new widget puts anything on its page. The empty fields that Acrobat and
// pyHanko add have an appearance with no operators.
func (c *checker) paints(widget pdf.Value) bool {
	if !visible(widget) {
		return false
	}
	painted := len(widget.Key("MK").Dict()) > 0
	damage := c.after.Probe(func(doc *pdf.Document) {
		appearances := doc.Trailer().Resolve(widget.Dict()["AP"])
		for _, state := range keys(appearances) {
			painted = painted || !appearances.Key(state).IsStream()
			for range appearances.Key(state).Operators() {
				painted = true
				break
			}
		}
	})
	return painted || damage != nil
}

// coversSomething reports whether a new widget lies over anything that a signed page shows.
func (c *checker) coversSomething(widget pdf.Value, page pdf.Ref) bool {
	if !wellFormed(widget) || widget.Key("F").Int()&(noZoom|noRotate) != 0 {
		return true
	}
	marks, known := c.pageMarks[page]
	if !known {
		damage := c.before.Probe(func(doc *pdf.Document) {
			painted := new(content.Reader).Page(doc.Get(page))
			marks = slices.Concat(painted.TextBoxes(), painted.Graphics)
			for annotation := range doc.Get(page).Key("Annots").Items() {
				marks = append(marks, annotation.Key("Rect").Rect())
			}
		})
		if damage != nil {
			return true
		}
		c.pageMarks[page] = marks
	}
	return slices.ContainsFunc(marks, widget.Key("Rect").Rect().Overlaps)
}

// pushButton is the flag of a button field that has a label and no value.
const pushButton = 1 << 16

// wasEmpty reports whether a signed field had no value, and showed no text either.
func (c *checker) wasEmpty(f pdf.Field) bool {
	value := f.Inherited("V")
	_, isString := value.Object.(pdf.String)
	empty := value.IsNull() || isString && value.Text() == "" || value.Name() == "Off"
	if !empty || f.Inherited("FT").Name() == "Btn" && f.Inherited("Ff").Int()&pushButton != 0 {
		return false
	}
	damage := c.before.Probe(func(doc *pdf.Document) {
		var reader content.Reader
		defaults := doc.Catalog().Key("AcroForm").Key("DR")
		for _, widget := range f.Widgets {
			state := widget.Key("AS").Name()
			normal := doc.Trailer().Resolve(widget.Dict()["AP"]).Key("N")
			if normal.IsStream() {
				empty = empty && reader.Appearance(normal, defaults).Text() == ""
			} else {
				empty = empty && (state == "" || state == "Off")
			}
		}
	})
	return empty && damage == nil
}
