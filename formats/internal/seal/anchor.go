package seal

import (
	"slices"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/content"
	"github.com/signmill/signmill/formats/internal/pdf"
)

// Search is the outcome of looking for a seal's anchor.
type Search struct {
	Spot          // at the first occurrence, if there is one
	Count   int   // of occurrences
	Damage  error // why the search ended early
	HasText bool  // some page that was searched has text that can be read
}

// FindAnchor places a seal at its marker text.
func FindAnchor(doc *pdf.Document, s *formats.Seal) (search Search, err error) {
	visit := func(page pdf.Value, number int, painted *content.Page) {
		search.HasText = search.HasText || strings.Trim(painted.Text(), "\uFFFD") != ""
		for _, marker := range painted.Find(s.Anchor) {
			if !marker.Overlaps(Shown(page)) {
				continue
			}
			search.Count++
			if search.Count == 1 {
				search.Spot, err = atMarker(page, painted, marker, s)
				search.Number = number
			}
		}
	}
	if s.Page == 0 {
		search.Damage = readEach(doc, visit)
		return search, err
	}
	page, number, err := pageNumbered(doc, s.Page)
	if err != nil {
		return search, err
	}
	painted, damage := read(doc, page)
	search.Damage = damage
	visit(page, number, painted)
	return search, err
}

// atMarker lays a corner of the seal on the same corner of the marker, and keeps it on the page.
func atMarker(page pdf.Value, painted *content.Page, marker pdf.Rect, s *formats.Seal) (Spot, error) {
	v := viewOf(page)
	box := v.sizeOf(s, sealSize)
	if !v.fits(box, 0, 0) {
		return Spot{}, v.tooSmall(box, 0, 0)
	}
	shown := v.fromPage(marker)
	x, y := shown.X0, shown.Y0
	if strings.HasSuffix(s.Corner, "right") {
		x = shown.X1 - box.width
	}
	if strings.HasPrefix(s.Corner, "top") {
		y = shown.Y1 - box.height
	}
	x = max(0, min(x+s.X, v.width-box.width))
	y = max(0, min(y+s.Y, v.height-box.height))
	rect := v.fromCorner("bottom-left", box, x, y)
	otherText := slices.DeleteFunc(words(painted), func(glyph pdf.Rect) bool { return marker.Union(glyph) == marker })
	return Spot{Page: page.Ref, Rect: rect, CoversText: touchesAny(rect, otherText)}, nil
}
