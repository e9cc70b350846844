// Package content finds where a PDF page has text, pictures and drawings.
//
// Start with [Reader.Page], and [Page.Find] for the place of some text. It follows the content
// stream (ISO 32000-2 §8 and §9) only as far as positions need, and ignores clipping paths and
// layers, so it may report a mark that is not seen.
//
// The package is ours because no library serves. digitorus/pdf gives the positions of text, but
// enters no form XObject, has no widths for CID fonts and cannot open every file that we sign.
// pdfcpu gives no positions, and PDFium is a C++ library that would hold the whole file.
package content

import (
	"math"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/pdf"
)

const (
	maxMarks      = 500_000 // on one page
	maxFormDepth  = 16
	maxSavedState = 1024
	maxFonts      = 256 // that a reader keeps
)

// Page is what a page paints. Boxes are in the page's own coordinates.
type Page struct {
	Glyphs   []Glyph    // in the order in which they are painted; white and invisible ones too
	Graphics []pdf.Rect // pictures, lines, and fills that are not white
}

// Glyph is one character of text.
type Glyph struct {
	Text string // U+FFFD if its font does not tell
	Box  pdf.Rect
}

// Reader reads the pages of one document, and keeps the fonts that they share. As in package pdf,
// a failure is left in the document's Err.
type Reader struct {
	fonts map[pdf.Ref]*font
}

// Page returns what a page paints, apart from its annotations.
func (r *Reader) Page(page pdf.Value) *Page {
	return r.read(page.Key("Contents"), page.Inherited("Resources"))
}

// Appearance returns what an annotation's appearance stream paints, in its own coordinates. It
// uses the given resources if it has none.
func (r *Reader) Appearance(stream, resources pdf.Value) *Page {
	if own := stream.Key("Resources"); own.Dict() != nil {
		resources = own
	}
	return r.read(stream, resources)
}

func (r *Reader) read(stream, resources pdf.Value) *Page {
	everywhere := pdf.Rect{}.Grow(math.MaxFloat32)
	in := interpreter{reader: r, page: &Page{}, state: state{ctm: identity, clip: everywhere, lineWidth: 1, textState: textState{scale: 1}}}
	in.run(stream, resources)
	return in.page
}

// state is the part of the graphics state that moves marks or hides them.
type state struct {
	ctm       matrix
	clip      pdf.Rect // the bounding box of the forms that are being painted
	lineWidth float64
	whiteFill bool
	textState
}

// interpreter runs one content stream.
type interpreter struct {
	reader *Reader
	page   *Page
	depth  int // of forms in forms

	state
	saved      []state
	text, line matrix // the text matrix, and that of the start of the line
	path
}

func (in *interpreter) run(stream, resources pdf.Value) {
	for operator, operands := range stream.Operators() {
		switch operator {
		case "q":
			if len(in.saved) < maxSavedState {
				in.saved = append(in.saved, in.state)
			}
		case "Q":
			if last := len(in.saved) - 1; last >= 0 {
				in.state = in.saved[last]
				in.saved = in.saved[:last]
			}
		case "cm":
			in.ctm = matrixOf(operands).then(in.ctm)
		case "Do":
			in.paintObject(resources.Key("XObject").Key(operands.Index(0).Name()), resources)
		case "BI":
			in.paintImage()
		case "sh": // a shading fills whatever is not clipped
			in.addGraphic(in.clip)
		default:
			if !in.textOperator(operator, operands, resources) {
				in.pathOperator(operator, operands)
			}
		}
		if len(in.page.Glyphs)+len(in.page.Graphics)+len(in.segments) > maxMarks {
			stream.Fail(fault.New(fault.TooLarge, "a page has more than %d characters and lines", maxMarks))
		}
	}
}

func (in *interpreter) paintObject(object, resources pdf.Value) {
	if object.Key("Subtype").Name() == "Image" {
		in.paintImage()
		return
	}
	if !object.IsStream() {
		return
	}
	if in.depth == maxFormDepth {
		object.Fail(pdf.Malformed("a form XObject paints itself"))
		return
	}
	form := interpreter{reader: in.reader, page: in.page, depth: in.depth + 1, state: in.state}
	form.ctm = matrixOf(object.Key("Matrix")).then(in.ctm)
	if box := object.Key("BBox").Rect(); !box.Empty() {
		form.clip = form.clip.Intersect(form.ctm.rect(box))
	}
	if own := object.Key("Resources"); own.Dict() != nil {
		resources = own
	}
	form.run(object, resources)
}

// paintImage notes an image, which fills the unit square.
func (in *interpreter) paintImage() { in.addGraphic(in.ctm.rect(pdf.Rect{X1: 1, Y1: 1})) }

func (in *interpreter) addGraphic(box pdf.Rect) {
	if box.Overlaps(in.clip) {
		in.page.Graphics = append(in.page.Graphics, box.Intersect(in.clip))
	}
}

// matrix is a transformation, as the six numbers that PDF writes (§8.3.3).
type matrix [6]float64

var identity = matrix{1, 0, 0, 1, 0, 0}

func matrixOf(array pdf.Value) (m matrix) {
	if array.Len() != len(m) {
		return identity
	}
	for i := range m {
		m[i] = array.Index(i).Float()
	}
	return m
}

func translation(x, y float64) matrix { return matrix{1, 0, 0, 1, x, y} }

// then returns the transformation that applies m first and n after it.
func (m matrix) then(n matrix) matrix {
	x, y := n.point(m[4], m[5])
	return matrix{m[0]*n[0] + m[1]*n[2], m[0]*n[1] + m[1]*n[3], m[2]*n[0] + m[3]*n[2], m[2]*n[1] + m[3]*n[3], x, y}
}

func (m matrix) point(x, y float64) (float64, float64) {
	return x*m[0] + y*m[2] + m[4], x*m[1] + y*m[3] + m[5]
}

// rect returns the box around a transformed rectangle.
func (m matrix) rect(r pdf.Rect) pdf.Rect {
	diagonal := func(x0, y0, x1, y1 float64) pdf.Rect {
		x0, y0 = m.point(x0, y0)
		x1, y1 = m.point(x1, y1)
		return pdf.Between(x0, y0, x1, y1)
	}
	return diagonal(r.X0, r.Y0, r.X1, r.Y1).Union(diagonal(r.X0, r.Y1, r.X1, r.Y0))
}
