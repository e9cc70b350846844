package content

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/signmill/signmill/formats/internal/pdf"
)

// Fold returns text in the form in which it is compared. Spaces go, since a page may leave a gap
// where a space is meant, and ligatures and accented letters are taken apart.
func Fold(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) || unicode.In(r, unicode.Cf, unicode.Cc) {
			return -1
		}
		return r
	}, norm.NFKD.String(text))
}

// Text returns all the text of the page, folded, in the order in which it is painted.
func (p *Page) Text() string {
	text, _ := join(p.Glyphs)
	return text
}

// TextBoxes returns the boxes of the characters that are not spaces.
func (p *Page) TextBoxes() (boxes []pdf.Rect) {
	for _, glyph := range p.Glyphs {
		if strings.TrimSpace(glyph.Text) != "" {
			boxes = append(boxes, glyph.Box)
		}
	}
	return boxes
}

// maxMatches is the most places that Find returns.
const maxMatches = 100

// Find returns the places where the page has a text, however it is split among operators.
func (p *Page) Find(text string) []pdf.Rect {
	wanted := Fold(text)
	if wanted == "" {
		return nil
	}
	if found := find(p.Glyphs, wanted); found != nil {
		return found
	}
	// Some writers paint a line font by font, or from its end.
	byPosition := slices.Clone(p.Glyphs)
	slices.SortStableFunc(byPosition, func(a, b Glyph) int {
		return cmp.Or(cmp.Compare(math.Round(b.Box.Y0), math.Round(a.Box.Y0)), cmp.Compare(a.Box.X0, b.Box.X0))
	})
	if strings.ContainsFunc(wanted, func(r rune) bool { return unicode.In(r, unicode.Hebrew, unicode.Arabic) }) {
		slices.Reverse(byPosition)
	}
	return find(byPosition, wanted)
}

// join returns the folded text of the glyphs, and the offset in it at which each glyph ends.
func join(glyphs []Glyph) (string, []int) {
	var text strings.Builder
	ends := make([]int, len(glyphs))
	for i, glyph := range glyphs {
		text.WriteString(Fold(glyph.Text))
		ends[i] = text.Len()
	}
	return text.String(), ends
}

func find(glyphs []Glyph, wanted string) (found []pdf.Rect) {
	text, ends := join(glyphs)
	for from := 0; len(found) < maxMatches; {
		i := strings.Index(text[from:], wanted)
		if i < 0 {
			break
		}
		start := from + i
		from = start + len(wanted)
		first, _ := slices.BinarySearch(ends, start+1)
		last, _ := slices.BinarySearch(ends, from)
		// Text is sometimes painted twice, to make it bold.
		if box := firstLine(glyphs[first : last+1]); !slices.ContainsFunc(found, box.Overlaps) {
			found = append(found, box)
		}
	}
	return found
}

// firstLine returns the box around some glyphs, up to where their text wraps to another line.
func firstLine(glyphs []Glyph) pdf.Rect {
	box := glyphs[0].Box
	for i, glyph := range glyphs[1:] {
		previous := glyphs[i].Box
		if !previous.Grow(2 * max(previous.Width(), previous.Height())).Overlaps(glyph.Box) {
			break
		}
		box = box.Union(glyph.Box)
	}
	return box
}
