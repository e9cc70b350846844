// Package seal places and draws the appearance of a visible PDF signature.
//
// Start with [Place] or [FindAnchor] for its rectangle, and [NewPainter] for the appearance.
// A seal has no device colour and no font that it does not embed, and transparency only where the
// document allows it, so it is fit for every part of PDF/A.
package seal

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/pdf"
)

// Painter draws the seal and the marks of one signature, and adds them to the document.
type Painter struct {
	doc   *pdf.Document
	opts  *formats.PDFOptions
	style *formats.Seal // never nil
	cert  *x509.Certificate
	at    time.Time

	logo  pdf.Ref             // zero until it is first drawn
	drawn map[drawing]pdf.Ref // pages of one size share their mark
}

// drawing is all that tells one appearance from another.
type drawing struct {
	size
	turns int
	text  string
}

// NewPainter returns a painter for a signature that cert makes at a time.
func NewPainter(doc *pdf.Document, opts *formats.PDFOptions, cert *x509.Certificate, at time.Time) *Painter {
	return &Painter{doc: doc, opts: opts, style: cmp.Or(opts.Seal, &formats.Seal{}), cert: cert, at: at, drawn: map[drawing]pdf.Ref{}}
}

// Seal returns the seal's appearance for a rectangle on a page.
func (p *Painter) Seal(page pdf.Value, rect pdf.Rect) (pdf.Ref, error) {
	if p.style.LogoOnly {
		return p.appearance(page, rect, "")
	}
	text, err := p.fillIn(cmp.Or(p.style.Text, p.defaultText()))
	if err != nil {
		return pdf.Ref{}, err
	}
	return p.appearance(page, rect, text)
}

// Mark returns the mark's appearance for a rectangle on a page, and its words for a screen reader.
func (p *Painter) Mark(page pdf.Value, rect pdf.Rect) (appearance pdf.Ref, words string, err error) {
	words, err = p.fillIn(cmp.Or(p.style.Mark.Text, defaultMarkText))
	if err != nil {
		return pdf.Ref{}, "", err
	}
	shown := words
	if p.style.LogoOnly && p.style.Mark.Text == "" {
		shown = ""
	}
	appearance, err = p.appearance(page, rect, shown)
	return appearance, cmp.Or(words, "Signed"), err
}

func (p *Painter) appearance(page pdf.Value, rect pdf.Rect, text string) (pdf.Ref, error) {
	v := viewOf(page)
	shown := v.fromPage(rect)
	const precision = 1e4 // that of a number in a PDF
	d := drawing{size{math.Round(shown.Width()*precision) / precision, math.Round(shown.Height()*precision) / precision}, v.turns, text}
	if ref, ok := p.drawn[d]; ok {
		return ref, nil
	}
	stream, err := p.draw(d)
	if err != nil {
		return pdf.Ref{}, err
	}
	p.drawn[d] = p.doc.Add(stream).Ref
	return p.drawn[d], nil
}

// draw paints a border, the logo and the text, each if there is one.
func (p *Painter) draw(d drawing) (*pdf.Stream, error) {
	border := !p.style.LogoOnly
	if p.style.Border != nil {
		border = *p.style.Border
	}
	var padding float64
	if border || d.text != "" {
		padding = min(5, d.height/10, d.width/10)
	}
	area := pdf.Rect{X1: d.width, Y1: d.height}.Grow(-padding)
	resources := pdf.Dict{"ColorSpace": pdf.Dict{"RGB": calibratedRGB()}}

	var content canvas
	if border {
		content.op("/RGB CS 0.09 0.27 0.45 SC 0.75 w")
		content.op("re S", 0.375, 0.375, d.width-0.75, d.height-0.75)
	}
	if p.opts.Logo != "" {
		width, err := p.drawLogo(&content, area, d.text == "")
		if err != nil {
			return nil, err
		}
		resources["XObject"] = pdf.Dict{"Logo": p.logo}
		area.X0 += width + padding
	}
	if d.text != "" {
		faces, err := loadFaces(p.opts)
		if err != nil {
			return nil, err
		}
		var fonts subset
		content.op("/RGB cs 0.1 0.12 0.16 sc")
		if err := typeset(&content, &fonts, faces, d.text, area); err != nil {
			return nil, err
		}
		resources["Font"] = fonts.embed(p.doc)
	}
	// The appearance is turned against the page, so that it is shown upright.
	cos := [4]int{1, 0, -1, 0}[d.turns]
	sin := [4]int{0, 1, 0, -1}[d.turns]
	return &pdf.Stream{Data: content, Dict: pdf.Dict{
		"Type": pdf.Name("XObject"), "Subtype": pdf.Name("Form"), "Resources": resources,
		"BBox": pdf.Array{0, 0, d.width, d.height}, "Matrix": pdf.Array{cos, sin, -sin, cos, 0, 0},
	}}, nil
}

// drawLogo paints the logo at the left of an area, or in its middle if it is alone, and returns
// its width.
func (p *Painter) drawLogo(content *canvas, area pdf.Rect, alone bool) (float64, error) {
	logo, err := cached(p.opts.Cache, "logo:"+p.opts.Logo, func() (*logo, error) { return loadLogo(p.opts.Logo) })
	if err != nil {
		return 0, err
	}
	if p.logo.Num == 0 {
		p.logo = logo.addTo(p.doc)
	}
	room := area.Width()
	if !alone {
		room *= 0.35
	}
	scale := min(room/float64(logo.width), area.Height()/float64(logo.height))
	width := float64(logo.width) * scale
	height := float64(logo.height) * scale
	x := area.X0
	if alone {
		x += (room - width) / 2
	}
	content.op("q")
	content.op("cm /Logo Do Q", width, 0, 0, height, x, area.Y0+(area.Height()-height)/2)
	return width, nil
}

// calibratedRGB is close to sRGB, and needs no ICC profile.
func calibratedRGB() pdf.Array {
	return pdf.Array{pdf.Name("CalRGB"), pdf.Dict{
		"WhitePoint": pdf.Array{0.9505, 1, 1.089}, "Gamma": pdf.Array{2.2, 2.2, 2.2},
		"Matrix": pdf.Array{0.4124, 0.2126, 0.0193, 0.3576, 0.7152, 0.1192, 0.1805, 0.0722, 0.9505},
	}}
}

// canvas is a content stream.
type canvas []byte

func (c *canvas) op(operator string, operands ...float64) {
	for _, operand := range operands {
		*c = append(pdf.AppendNumber(*c, operand), ' ')
	}
	*c = append(append(*c, operator...), '\n')
}

func (c *canvas) printf(format string, args ...any) { *c = fmt.Appendf(*c, format, args...) }

// cached loads a value once for each cache. A failure is not kept, so the next job tries again.
func cached[T any](cache *sync.Map, key string, load func() (T, error)) (T, error) {
	if cache == nil {
		return load()
	}
	once, _ := cache.LoadOrStore(key, sync.OnceValues(load)) // jobs that start together share one load
	value, err := once.(func() (T, error))()
	if err != nil {
		cache.Delete(key)
	}
	return value, err
}
