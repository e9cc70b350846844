package c14n

import (
	"bytes"
	"io"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
)

// Form is a family of canonical forms.
type Form int

// The forms.
const (
	Inclusive   Form = iota // Canonical XML 1.0
	Inclusive11             // Canonical XML 1.1
	Exclusive               // Exclusive XML Canonicalization 1.0
)

// Method is a way to canonicalize. The zero value is XML-DSig's default.
type Method struct {
	Form     Form
	Comments bool
	Prefixes []string // those that Exclusive treats inclusively; "" is the default namespace
}

// Writer writes the canonical form of a document, or of one element, less any whole elements.
// Every token goes to [Writer.Write] if it is in that subset, and else to [Writer.Skip].
type Writer struct {
	Method // may be changed until the first element

	dst io.Writer
	buf []byte
	err error

	open      []frame
	declared  scope
	rendered  scope
	inherited []Attr // the xml: attributes of skipped ancestors, outermost first
	pastRoot  bool
}

// frame holds the lengths of the writer's stacks before an element.
type frame struct {
	declared, rendered, inherited int
	written                       bool
}

const flushAt = 1 << 10

// NewWriter returns a writer that must be closed.
func NewWriter(dst io.Writer, method Method) *Writer {
	return &Writer{Method: method, dst: dst, buf: make([]byte, 0, 2*flushAt)}
}

// Write adds a token to the canonical form.
func (w *Writer) Write(t *Token) {
	switch t.Kind {
	case Start:
		w.start(t)
	case End:
		w.buf = append(append(append(w.buf, '<', '/'), t.Qualified...), '>')
		w.pop()
	case Text:
		w.buf = escape(w.buf, t.Data, textStop)
	case Comment:
		if w.Comments {
			w.aside("<!--", t.Data, "-->")
		}
	case Instruction:
		opening := "<?" + string(t.Qualified)
		if len(t.Data) > 0 {
			opening += " "
		}
		w.aside(opening, t.Data, "?>")
	}
	if len(w.buf) >= flushAt {
		w.flush()
	}
}

// Skip leaves a token out, but notes what its descendants inherit.
func (w *Writer) Skip(t *Token) {
	switch t.Kind {
	case Start:
		w.push(t, false)
		for _, attr := range t.Attrs {
			if attr.Space == xmlSpace {
				attr.Qualified, attr.Value = bytes.Clone(attr.Qualified), bytes.Clone(attr.Value)
				w.inherited = append(w.inherited, attr)
			}
		}
	case End:
		w.pop()
	}
}

// Close writes what is buffered, and returns the first error.
func (w *Writer) Close() error {
	w.flush()
	return w.err
}

func (w *Writer) flush() {
	if w.err == nil {
		_, w.err = w.dst.Write(w.buf)
	}
	w.buf = w.buf[:0]
}

func (w *Writer) push(t *Token, written bool) {
	w.open = append(w.open, frame{len(w.declared), len(w.rendered), len(w.inherited), written})
	w.declared = append(w.declared, t.Bindings...)
}

func (w *Writer) pop() {
	last := w.open[len(w.open)-1]
	w.declared, w.rendered, w.inherited = w.declared[:last.declared], w.rendered[:last.rendered], w.inherited[:last.inherited]
	w.open = w.open[:len(w.open)-1]
	w.pastRoot = len(w.open) == 0
}

// aside writes a comment or an instruction, which outside the root has a line of its own.
func (w *Writer) aside(opening string, data []byte, closing string) {
	if w.pastRoot {
		w.buf = append(w.buf, '\n')
	}
	w.buf = append(append(append(w.buf, opening...), data...), closing...)
	if len(w.open) == 0 && !w.pastRoot {
		w.buf = append(w.buf, '\n')
	}
}

func (w *Writer) start(t *Token) {
	apex := len(w.open) == 0 || !w.open[len(w.open)-1].written
	w.push(t, true)
	w.buf = append(append(w.buf, '<'), t.Qualified...)
	w.namespaces(t, apex)
	attrs := t.Attrs
	if apex && w.Form != Exclusive {
		attrs = w.inherit(attrs)
	}
	for i := range attrs {
		w.buf = append(append(append(w.buf, ' '), attrs[i].Qualified...), '=', '"')
		w.buf = append(escape(w.buf, attrs[i].Value, valueStop), '"')
	}
	w.buf = append(w.buf, '>')
}

func (w *Writer) namespaces(t *Token, apex bool) {
	from := len(w.rendered)
	news := t.Bindings
	if apex {
		news = w.declared
	}
	for _, b := range news {
		w.checkAbsolute(b.URI)
		if w.Form != Exclusive || slices.Contains(w.Prefixes, b.Prefix) {
			prefix := []byte(b.Prefix)
			w.render(prefix, w.declared.lookup(prefix))
		}
	}
	if w.Form == Exclusive {
		w.render(t.Prefix(), t.Space)
		for i := range t.Attrs {
			if attr := &t.Attrs[i]; attr.local > 0 {
				w.render(attr.Prefix(), attr.Space)
			}
		}
	}
	added := w.rendered[from:]
	if len(added) > 1 {
		slices.SortFunc(added, func(a, b Binding) int { return strings.Compare(a.Prefix, b.Prefix) })
	}
	for _, b := range added {
		w.buf = append(w.buf, " xmlns"...)
		if b.Prefix != "" {
			w.buf = append(append(w.buf, ':'), b.Prefix...)
		}
		w.buf = append(escape(append(w.buf, '=', '"'), []byte(b.URI), valueStop), '"')
	}
}

// render declares a prefix, unless the output has it so already.
func (w *Writer) render(prefix []byte, uri string) {
	if w.rendered.lookup(prefix) == uri {
		return
	}
	for _, b := range slices.Backward(w.declared) { // reuses the prefix's string
		if b.Prefix == string(prefix) {
			w.rendered = append(w.rendered, b)
			return
		}
	}
}

var scheme = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*:`)

// checkAbsolute fails on a relative namespace, as Canonical XML §2.1 demands.
func (w *Writer) checkAbsolute(uri string) {
	if uri == "" || strings.HasPrefix(uri, "urn:") || strings.HasPrefix(uri, "http:") || scheme.MatchString(uri) || w.err != nil {
		return
	}
	w.err = fault.New(fault.UnsupportedDocument, "the namespace %.80q is a relative URI, for which XML has no canonical form", uri).
		WithHint("give the namespace a scheme such as urn:, or sign the file's bytes with the xades-detached format")
}

// inherit adds the xml: attributes of skipped ancestors to an element's own (Canonical XML §2.4).
func (w *Writer) inherit(attrs []Attr) []Attr {
	attrs = slices.Clone(attrs)
	for _, outer := range slices.Backward(w.inherited) {
		local := string(outer.Local())
		if w.Form == Inclusive11 && local != "lang" && local != "space" && local != "base" {
			continue
		}
		i, found := slices.BinarySearchFunc(attrs, outer, compareAttrs)
		if !found {
			attrs = slices.Insert(attrs, i, outer)
		} else if w.Form == Inclusive11 && local == "base" {
			attrs[i].Value = w.joinBases(outer.Value, attrs[i].Value)
		}
	}
	return attrs
}

func (w *Writer) joinBases(outer, inner []byte) []byte {
	if scheme.Match(inner) {
		return inner
	}
	if base, err := url.Parse(string(outer)); err == nil && base.IsAbs() {
		if joined, err := base.Parse(string(inner)); err == nil {
			return []byte(joined.String())
		}
	}
	if w.err == nil {
		w.err = fault.New(fault.UnsupportedDocument, "the relative xml:base %.80q inside %.80q is not supported", inner, outer)
	}
	return nil
}

var escapes = [256]string{'&': "&amp;", '<': "&lt;", '>': "&gt;", '"': "&quot;", '\t': "&#x9;", '\n': "&#xA;", '\r': "&#xD;"}

func escape(dst, text []byte, class uint8) []byte {
	for {
		i := find(text, class)
		dst = append(dst, text[:i]...)
		if i == len(text) {
			return dst
		}
		dst, text = append(dst, escapes[text[i]]...), text[i+1:]
	}
}
