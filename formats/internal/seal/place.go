package seal

import (
	"cmp"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/content"
	"github.com/signmill/signmill/formats/internal/pdf"
)

const (
	defaultMargin = 24
	clearance     = 3 // that a seal which is moved keeps from what it avoids
)

// size is a width and a height, in points.
type size struct{ width, height float64 }

var (
	sealSize = size{200, 60}
	markSize = size{130, 24}
)

// Spot is a place for a seal.
type Spot struct {
	Page   pdf.Ref
	Number int      // of the page, from 1
	Rect   pdf.Rect // in the page's own coordinates

	CoversText bool
	AvoidsText bool  // it was moved from its default place, where it would have covered text
	Unread     error // why the page's content could not be looked at
}

// Place finds the place for a seal that has no anchor.
func Place(doc *pdf.Document, s *formats.Seal) (Spot, error) {
	page, number, err := pageNumbered(doc, cmp.Or(s.Page, 1))
	if err != nil {
		return Spot{}, err
	}
	painted, unread := read(doc, page)
	spot, err := byCorner(page, painted, s, sealSize)
	spot.Number = number
	spot.Unread = unread
	return spot, err
}

// PlaceMarks finds the place for a mark on each page but one.
func PlaceMarks(doc *pdf.Document, m *formats.PageMark, except pdf.Ref) (spots []Spot, err error) {
	s := &formats.Seal{Corner: m.Corner, X: m.X, Y: m.Y, Width: m.Width, Height: m.Height}
	placed := map[pdf.Ref]Spot{}
	unread := readEach(doc, func(page pdf.Value, _ int, painted *content.Page) {
		if spot, err := byCorner(page, painted, s, markSize); err == nil {
			placed[page.Ref] = spot
		}
	})
	number := 0
	for page := range doc.Pages() {
		number++
		if page.Ref == except || page.Ref.Num == 0 {
			continue
		}
		spot, ok := placed[page.Ref]
		if !ok {
			spot, err = byCorner(page, &content.Page{}, s, markSize)
			if err != nil {
				return nil, err
			}
			spot.Unread = unread
		}
		spot.Number = number
		spots = append(spots, spot)
	}
	return spots, nil
}

// CoversText reports whether a rectangle lies over text, as far as the page can be read.
func CoversText(doc *pdf.Document, page pdf.Value, rect pdf.Rect) bool {
	painted, _ := read(doc, page)
	return touchesAny(rect, words(painted))
}

// pageNumbered returns a page, counted from 1 or from -1 for the last, and its number from 1.
func pageNumbered(doc *pdf.Document, number int) (pdf.Value, int, error) {
	page := doc.Page(number)
	count := int(doc.Catalog().Key("Pages").Key("Count").Int())
	switch {
	case page.IsNull() && !doc.Page(1).IsNull():
		return page, 0, fault.New(fault.InvalidRequest, "the seal is for page %d, but the PDF has %d", number, count).
			WithHint("name a page from 1, or -1 for the last")
	case page.Ref.Num == 0:
		return page, 0, pdf.Malformed("it has no pages")
	case number < 0:
		number += count + 1
	}
	return page, number, nil
}

// read returns what a page paints. With an error it returns as much as could be read.
func read(doc *pdf.Document, page pdf.Value) (painted *content.Page, err error) {
	err = doc.Probe(func(probe *pdf.Document) { painted = new(content.Reader).Page(probe.Get(page.Ref)) })
	return painted, err
}

// readEach visits the pages in order, up to the first that cannot be read.
func readEach(doc *pdf.Document, visit func(page pdf.Value, number int, painted *content.Page)) error {
	return doc.Probe(func(probe *pdf.Document) {
		var reader content.Reader
		number := 0
		for page := range probe.Pages() {
			number++
			painted := reader.Page(page)
			if probe.Err() != nil {
				return
			}
			visit(page, number, painted)
		}
	})
}

// words returns the boxes of a page's characters, apart from those that make a line to sign on.
func words(painted *content.Page) (boxes []pdf.Rect) {
	for _, glyph := range painted.Glyphs {
		if strings.Trim(content.Fold(glyph.Text), "_.") != "" {
			boxes = append(boxes, glyph.Box)
		}
	}
	return boxes
}

// touchesAny leaves out a mere brush, since a character's box is a little larger than its ink.
func touchesAny(rect pdf.Rect, boxes []pdf.Rect) bool {
	return slices.ContainsFunc(boxes, rect.Grow(-0.5).Overlaps)
}

// margin returns the default distance from the edge. Defaults give way on a page as small as a
// receipt or a label.
func (v view) margin() float64 { return min(defaultMargin, v.width/10, v.height/10) }

func (v view) sizeOf(s *formats.Seal, usual size) size {
	return size{
		width:  cmp.Or(s.Width, min(usual.width, v.width-2*v.margin())),
		height: cmp.Or(s.Height, min(usual.height, v.height-2*v.margin())),
	}
}

func (v view) fits(box size, x, y float64) bool {
	const rounding = 0.01
	return x+box.width <= v.width+rounding && y+box.height <= v.height+rounding
}

func (v view) tooSmall(box size, x, y float64) error {
	return fault.New(fault.InvalidRequest, "a seal of %g by %g points, at %g and %g from the corner, does not fit a page of %.0f by %.0f",
		box.width, box.height, x, y, v.width, v.height).WithHint("make the seal smaller, or move it")
}

// fromCorner returns a box at some distance from a corner, in the page's own coordinates.
func (v view) fromCorner(corner string, box size, x, y float64) pdf.Rect {
	if !strings.HasSuffix(corner, "left") {
		x = v.width - x - box.width
	}
	if strings.HasPrefix(corner, "top") {
		y = v.height - y - box.height
	}
	return v.toPage(pdf.Between(x, y, x+box.width, y+box.height))
}

// byCorner places a seal by its distance from a corner. Unless its Y is given, it moves to the
// nearest place where it covers nothing.
func byCorner(page pdf.Value, painted *content.Page, s *formats.Seal, usual size) (Spot, error) {
	v := viewOf(page)
	box := v.sizeOf(s, usual)
	x := cmp.Or(s.X, v.margin())
	y := cmp.Or(s.Y, v.margin())
	if !v.fits(box, x, y) {
		return Spot{}, v.tooSmall(box, x, y)
	}
	text := words(painted)
	asked := v.fromCorner(s.Corner, box, x, y)
	spot := Spot{Page: page.Ref, Rect: asked}
	if s.Y == 0 {
		fields := fieldBoxes(page)
		// If no place is free of everything, settle for less.
		for _, avoid := range [][]pdf.Rect{slices.Concat(fields, text, figures(painted, v)), slices.Concat(fields, text), fields} {
			if free, ok := v.nearestFree(s, box, x, y, avoid); ok {
				spot.Rect = free
				break
			}
		}
	}
	spot.CoversText = touchesAny(spot.Rect, text)
	spot.AvoidsText = !spot.CoversText && touchesAny(asked, text)
	return spot, nil
}

// nearestFree looks for a place away from the corner, and sideways too unless X is given.
func (v view) nearestFree(s *formats.Seal, box size, x, y float64, avoid []pdf.Rect) (best pdf.Rect, found bool) {
	if asked := v.fromCorner(s.Corner, box, x, y); !touchesAny(asked, avoid) {
		return asked, true
	}
	const (
		rowStep, rows       = 8, 200
		columnStep, columns = 32, 40
		sidewaysCost        = 2 // a seal that stays in its column looks more deliberate
	)
	var leastCost float64
	for column := 0; column < columns && (column == 0 || s.X == 0); column++ {
		for row := range rows {
			dx, dy := float64(column*columnStep), float64(row*rowStep)
			cost := sidewaysCost*dx + dy
			if found && cost >= leastCost || !v.fits(box, x+dx+v.margin()/2, y+dy+v.margin()/2) {
				break
			}
			rect := v.fromCorner(s.Corner, box, x+dx, y+dy)
			if !slices.ContainsFunc(avoid, rect.Grow(clearance/v.unit).Overlaps) {
				best, found = rect, true
				leastCost = cost
			}
		}
	}
	return best, found
}

// fieldBoxes returns the places of a page's fields, earlier seals and marks.
func fieldBoxes(page pdf.Value) (boxes []pdf.Rect) {
	for annotation := range page.Key("Annots").Items() {
		if kind := annotation.Key("Subtype").Name(); kind == "Widget" || kind == "Stamp" {
			boxes = append(boxes, annotation.Key("Rect").Rect())
		}
	}
	return boxes
}

// figures returns the pictures and drawings of a page, such as a payment's QR code. One that
// takes half of the page is a background or a scan, and cannot be avoided.
func figures(painted *content.Page, v view) []pdf.Rect {
	return slices.DeleteFunc(slices.Clone(painted.Graphics), func(r pdf.Rect) bool {
		return r.Width()*r.Height() > v.box.Width()*v.box.Height()/2
	})
}
