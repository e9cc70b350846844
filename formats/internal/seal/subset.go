package seal

import (
	"fmt"
	"math"
	"slices"
	"unicode/utf16"

	"github.com/go-text/typesetting/font"
	"github.com/go-text/typesetting/font/opentype"
	"github.com/go-text/typesetting/shaping"

	"github.com/signmill/signmill/formats/internal/pdf"
)

// subset is the part of the fonts that a seal uses, which it embeds as Type 3 fonts. Those take
// plain outlines, so TrueType, CFF and variable fonts are all cut down in the same way. A
// character of the subset is a whole cluster, such as a ligature or a letter with its marks, so
// in any script each one maps to exactly the text that it shows.
type subset struct {
	characters []character
	box        pdf.Rect
}

type character struct {
	text, drawing string
	width         float64
}

// A ToUnicode map lists at most this many characters in one block.
const charactersPerFont = 100

// show writes the operators that paint a line, and adds its characters to the subset.
func (s *subset) show(content *canvas, l line) {
	current := -1
	for _, run := range l.runs {
		for glyphs := run.Glyphs; len(glyphs) > 0; {
			cluster := glyphs[:min(max(1, glyphs[0].GlyphsCount()), len(glyphs))]
			glyphs = glyphs[len(cluster):]
			c := s.draw(run.Face, cluster)
			c.text = string(l.text[cluster[0].TextIndex():][:cluster[0].RunesCount()])
			index := slices.Index(s.characters, c)
			if index < 0 {
				index = len(s.characters)
				s.characters = append(s.characters, c)
			}
			if f := index / charactersPerFont; f != current {
				content.printf("/F%d 1 Tf ", f)
				current = f
			}
			content.printf("<%02X>Tj", index%charactersPerFont)
		}
	}
	content.op("")
}

// draw turns the outlines of a cluster into a Type 3 glyph procedure.
func (s *subset) draw(face *font.Face, cluster []shaping.Glyph) character {
	var path canvas
	var box pdf.Rect
	var pen float64
	scale := em / float64(face.Upem())
	for _, glyph := range cluster {
		outline, _ := face.GlyphDataOutline(glyph.GlyphID)
		var last opentype.SegmentPoint
		for _, segment := range outline.Segments {
			points := segment.ArgsSlice()
			if segment.Op == opentype.SegmentOpQuadTo {
				points = []opentype.SegmentPoint{towards(last, points[0]), towards(points[1], points[0]), points[1]}
			}
			operands := make([]float64, 0, 6)
			for _, point := range points {
				x := math.Round(pen + units(glyph.XOffset) + float64(point.X)*scale)
				y := math.Round(units(glyph.YOffset) + float64(point.Y)*scale)
				operands = append(operands, x, y)
				box = box.Union(pdf.Between(x, y, x, y))
				last = point
			}
			switch segment.Op {
			case opentype.SegmentOpMoveTo:
				path.op("m", operands...)
			case opentype.SegmentOpLineTo:
				path.op("l", operands...)
			default:
				path.op("c", operands...)
			}
		}
		pen += units(glyph.Advance)
	}
	s.box = s.box.Union(box)
	var drawing canvas
	drawing.op("d1", math.Round(pen), 0, box.X0, box.Y0, box.X1, box.Y1)
	if len(path) > 0 {
		drawing = append(append(drawing, path...), 'f')
	}
	return character{drawing: string(drawing), width: math.Round(pen)}
}

// towards gives a cubic curve's control point from an end and the quadratic one's.
func towards(end, control opentype.SegmentPoint) opentype.SegmentPoint {
	return opentype.SegmentPoint{X: (end.X + 2*control.X) / 3, Y: (end.Y + 2*control.Y) / 3}
}

// embed adds the fonts to a document, and returns them by the names that show used.
func (s *subset) embed(doc *pdf.Document) pdf.Dict {
	fonts := pdf.Dict{}
	for characters := range slices.Chunk(s.characters, charactersPerFont) {
		procedures, differences, widths := pdf.Dict{}, pdf.Array{0}, pdf.Array{}
		for code, c := range characters {
			name := pdf.Name(fmt.Sprint("c", code))
			procedures[name] = doc.Add(&pdf.Stream{Data: []byte(c.drawing)}).Ref
			differences = append(differences, name)
			widths = append(widths, c.width)
		}
		fonts[pdf.Name(fmt.Sprint("F", len(fonts)))] = doc.Add(pdf.Dict{
			"Type": pdf.Name("Font"), "Subtype": pdf.Name("Type3"), "Resources": pdf.Dict{},
			"FontBBox": s.box.Array(), "FontMatrix": pdf.Array{0.001, 0, 0, 0.001, 0, 0},
			"FirstChar": 0, "LastChar": len(characters) - 1, "Widths": widths, "CharProcs": procedures,
			"Encoding":  pdf.Dict{"Type": pdf.Name("Encoding"), "Differences": differences},
			"ToUnicode": doc.Add(&pdf.Stream{Data: toUnicode(characters)}).Ref,
		}).Ref
	}
	return fonts
}

// toUnicode returns the map by which text is searched, copied and read aloud (ISO 32000-2 §9.10.3).
func toUnicode(characters []character) []byte {
	var m canvas
	m.op("/CIDInit /ProcSet findresource begin 12 dict begin begincmap")
	m.op("/CIDSystemInfo <</Registry (Adobe) /Ordering (UCS) /Supplement 0>> def")
	m.op("/CMapName /Adobe-Identity-UCS def /CMapType 2 def")
	m.op("1 begincodespacerange <00> <FF> endcodespacerange")
	m.op("beginbfchar", float64(len(characters)))
	for code, c := range characters {
		m.printf("<%02X> <", code)
		for _, unit := range utf16.Encode([]rune(c.text)) {
			m.printf("%04X", unit)
		}
		m.op(">")
	}
	m.op("endbfchar endcmap CMapName currentdict /CMap defineresource pop end end")
	return m
}
