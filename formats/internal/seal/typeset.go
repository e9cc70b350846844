package seal

import (
	"bytes"
	"cmp"
	"os"
	"strings"
	"sync"
	"unicode"

	"codeberg.org/go-fonts/dejavu/dejavusans"
	"github.com/go-text/typesetting/di"
	"github.com/go-text/typesetting/font"
	"github.com/go-text/typesetting/font/opentype"
	"github.com/go-text/typesetting/shaping"
	"golang.org/x/image/math/fixed"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/pdf"
)

const (
	em               = 1000 // text is shaped at this size, which is also that of PDF's glyph space
	maxSize, minSize = 10, 3
	leading, ascent  = 1.25, 0.95 // in ems
)

// builtIn covers Latin, Greek, Cyrillic, Armenian, Georgian, Hebrew and Arabic.
var builtIn = sync.OnceValues(func() (*font.Font, error) { return parseFont(dejavusans.TTF) })

func parseFont(data []byte) (*font.Font, error) {
	collection, err := opentype.NewLoaders(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	if len(collection) == 0 {
		return nil, os.ErrInvalid
	}
	return font.NewFont(collection[0])
}

// faces are fonts in the order in which they are tried.
type faces []*font.Face

func loadFaces(opts *formats.PDFOptions) (faces, error) {
	var all faces
	for _, path := range opts.Fonts {
		f, err := cached(opts.Cache, "font:"+path, func() (*font.Font, error) {
			data, err := os.ReadFile(path)
			if err != nil {
				return nil, err
			}
			return parseFont(data)
		})
		if err != nil {
			return nil, fault.New(fault.InvalidConfig, "the seal's font %s cannot be read: %w", path, err).
				WithHint("name a TrueType or OpenType file in the profile's pdf.fonts")
		}
		all = append(all, font.NewFace(f))
	}
	f, err := builtIn()
	if err != nil {
		return nil, err
	}
	return append(all, font.NewFace(f)), nil
}

// ResolveFace implements [shaping.Fontmap].
func (f faces) ResolveFace(r rune) *font.Face {
	for _, face := range f {
		if glyph, ok := face.NominalGlyph(r); ok && shows(face, glyph, r) {
			return face
		}
	}
	return f[len(f)-1]
}

// shows reports whether a glyph has the outline that its character needs. Colour fonts and
// fonts that were cut down list characters that they have none for.
func shows(face *font.Face, glyph font.GID, r rune) bool {
	outline, _ := face.GlyphDataOutline(glyph)
	return len(outline.Segments) > 0 || !unicode.In(r, unicode.Letter, unicode.Number, unicode.Punct, unicode.Symbol)
}

// paragraph is a line of the template, shaped.
type paragraph struct {
	text      []rune
	direction di.Direction
	levels    []int // of each character
	runs      []shaping.Output
}

// line is as much of a paragraph as fits the box.
type line struct {
	*paragraph
	runs shaping.Line
}

func shape(text string, faces faces) ([]*paragraph, error) {
	var (
		segmenter  shaping.Segmenter
		shaper     shaping.HarfbuzzShaper
		paragraphs []*paragraph
	)
	shaper.SetFontCacheSize(len(faces))
	for text := range strings.SplitSeq(text, "\n") {
		p := &paragraph{text: []rune(cmp.Or(text, " ")), direction: direction(text)}
		p.levels = levels(p.text, p.direction)
		whole := shaping.Input{Text: p.text, RunEnd: len(p.text), Direction: p.direction, Size: fixed.I(em)}
		for _, input := range splitByLevel(segmenter.Split(whole, faces), p.levels) {
			run := shaper.Shape(input)
			for _, glyph := range run.Glyphs {
				if glyph.GlyphID == 0 {
					return nil, fault.New(fault.InvalidRequest, "no font of the seal has the character %#U", p.text[glyph.TextIndex()]).
						WithHint("add a font that has it to the profile's pdf.fonts, or change the seal's text")
				}
			}
			p.runs = append(p.runs, run)
		}
		paragraphs = append(paragraphs, p)
	}
	return paragraphs, nil
}

func wrap(paragraphs []*paragraph, ems float64) (lines []line) {
	for _, p := range paragraphs {
		var wrapper shaping.LineWrapper
		config := shaping.WrapConfig{Direction: p.direction, DisableTrailingWhitespaceTrim: true}
		wrapped, _ := wrapper.WrapParagraph(config, int(ems*em), p.text, shaping.NewSliceIterator(p.runs))
		for _, runs := range wrapped {
			reorder(runs, p.levels)
			lines = append(lines, line{p, runs})
		}
	}
	return lines
}

// typeset sets text in an area, as large as fits.
func typeset(content *canvas, fonts *subset, faces faces, text string, area pdf.Rect) error {
	paragraphs, err := shape(text, faces)
	if err != nil {
		return err
	}
	width, height := area.Width(), area.Height()
	for size := float64(maxSize); size >= minSize; size -= 0.5 {
		if float64(len(paragraphs))*leading*size > height || size > width {
			continue
		}
		lines := wrap(paragraphs, min(width/size, 10_000))
		spare := height - float64(len(lines))*leading*size
		if spare < 0 {
			continue
		}
		content.op("BT")
		for i, l := range lines {
			x := area.X0
			if l.direction == di.DirectionRTL {
				x = area.X1
				for _, run := range l.runs {
					x -= units(run.Advance) * size / em
				}
			}
			content.op("Tm", size, 0, 0, size, x, area.Y1-spare/2-(float64(i)*leading+ascent)*size)
			fonts.show(content, l)
		}
		content.op("ET")
		return nil
	}
	return tooLong()
}

func units(n fixed.Int26_6) float64 { return float64(n) / 64 }
