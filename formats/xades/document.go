package xades

import (
	"context"
	"errors"
	"io"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/cms"
)

// Limits on what is held in memory, and on the passes that a file can demand.
const (
	maxSignatures = 256
	maxReferences = 64 // in one signature, besides those to whole files
	maxTimestamps = 64 // on one signature
	maxHeldBytes  = 32 << 20
	maxHeldNodes  = 100_000
	maxHeldPath   = 1000 // elements and attributes from the root down to a held element
)

// document holds the signatures of a file. Each is a tree under copies of its ancestors' start
// tags. All other content, that of a ds:Object included, is read again when it is needed.
type document struct {
	src, payload  formats.Source
	payloadDigest cms.Digester
	files         *fileset.Set // the payload, if the signatures are in a container
	encoding      c14n.Encoding
	signatures    []*signature
	places        map[*etree.Element]*place // of the elements that come from the source
}

// place says where an element is in the source.
type place struct {
	index    int64
	end      spot
	path     int  // how many elements and attributes lead to it
	children int  // how many it has in the source
	top      bool // it is a signature that no held element encloses
	hollow   bool // it is an Object whose content is not held
}

// spot is where markup can be inserted.
type spot struct {
	offset int64
	opens  string // the name of the empty element whose slash is at offset, if it is one
}

func spotOf(r *c14n.Reader, t *c14n.Token) spot {
	if t.Kind == c14n.End && t.Empty {
		return spot{r.Offset(), string(t.Qualified)}
	}
	return spot{offset: r.Offset()}
}

// reread calls visit with every token of a source.
func reread(ctx context.Context, src formats.Source, visit func(*c14n.Token)) error {
	return c14n.Each(tally.Stream(ctx, src), src.Size(), func(_ *c14n.Reader, t *c14n.Token) error {
		visit(t)
		return nil
	})
}

// errSeenEnough ends a scan early.
var errSeenEnough = errors.New("seen enough")

// scan calls visit with the tokens of a source until it returns false. That is usually near the
// start, so a short source is decoded in small pieces.
func scan(ctx context.Context, src formats.Source, visit func(*c14n.Token) bool) error {
	err := c14n.Each(tally.Stream(ctx, src), src.Size()/8, func(_ *c14n.Reader, t *c14n.Token) error {
		if !visit(t) {
			return errSeenEnough
		}
		return nil
	})
	if errors.Is(err, errSeenEnough) {
		return nil
	}
	return err
}

// collector makes a document out of tokens.
type collector struct {
	*document
	open               []*etree.Element // by depth; nil where an element is not held
	text               []byte           // not yet added to the innermost element
	bytes, nodes, path int
}

func newCollector(src, payload formats.Source) *collector {
	doc := &document{src: src, payload: payload, payloadDigest: tally.Digests(payload), places: map[*etree.Element]*place{}}
	doc.files, _ = payload.(*fileset.Set)
	return &collector{document: doc, open: make([]*etree.Element, 1, 16)}
}

func (c *collector) collect(r *c14n.Reader, t *c14n.Token) error {
	parent := c.open[len(c.open)-1]
	if t.Kind == c14n.End {
		c.open = c.open[:len(c.open)-1]
	}
	switch {
	case parent != nil && (!c.places[parent].hollow || t.Kind == c14n.End || t.Kind == c14n.Start && isHeldInObject(t)):
		c.hold(r, t, parent)
	case t.Kind != c14n.Start:
		return nil
	case t.Is(dsSpace, "Signature"):
		parent, err := c.ancestors(r)
		if err != nil {
			return err
		}
		c.encoding = r.Encoding()
		c.places[c.start(t, parent)].top = true
	default:
		c.open = append(c.open, nil)
		return nil
	}
	if len(c.signatures) > maxSignatures {
		return fault.New(fault.TooLarge, "the document has more than %d signatures", maxSignatures)
	}
	if c.path > maxHeldPath {
		return fault.New(fault.TooLarge, "a signature is nested under more than %d elements and attributes", maxHeldPath)
	}
	if c.bytes > maxHeldBytes || c.nodes > maxHeldNodes {
		return fault.New(fault.TooLarge, "the document's signatures have more than %d MiB or %d nodes", maxHeldBytes>>20, maxHeldNodes)
	}
	return nil
}

func (c *collector) hold(r *c14n.Reader, t *c14n.Token, parent *etree.Element) {
	if t.Kind == c14n.Text {
		c.text = append(c.text, t.Data...)
		c.bytes += len(t.Data)
		return
	}
	if len(c.text) > 0 {
		parent.CreateText(string(c.text))
		c.text = c.text[:0]
	}
	switch t.Kind {
	case c14n.Start:
		c.places[c.start(t, parent)].hollow = c.places[parent].top && t.Is(dsSpace, "Object")
		return
	case c14n.End:
		c.places[parent].end = spotOf(r, t)
		c.places[parent].children = len(parent.Child)
		return
	case c14n.Comment:
		parent.CreateComment(string(t.Data))
	case c14n.Instruction:
		parent.CreateProcInst(string(t.Qualified), string(t.Data))
		c.bytes += len(t.Qualified)
	}
	c.nodes++
	c.bytes += len(t.Data)
}

func (c *collector) start(t *c14n.Token, parent *etree.Element) *etree.Element {
	el := c.element(t, parent)
	c.open = append(c.open, el)
	if t.Is(dsSpace, "Signature") {
		c.signatures = append(c.signatures, &signature{doc: c.document, el: el})
	}
	return el
}

func (c *collector) element(t *c14n.Token, parent *etree.Element) *etree.Element {
	el := t.Element()
	p := &place{index: t.Index, path: 1 + len(el.Attr)}
	if parent != nil {
		parent.AddChild(el)
		p.path += c.places[parent].path
	}
	c.places[el] = p
	c.path = max(c.path, p.path)
	c.nodes += 1 + len(el.Attr)
	c.bytes += len(t.Qualified)
	for _, a := range el.Attr {
		c.bytes += len(a.Space) + len(a.Key) + len(a.Value)
	}
	return el
}

// ancestors copies the elements around the current token, and returns the innermost.
func (c *collector) ancestors(r *c14n.Reader) (parent *etree.Element, err error) {
	err = r.Ancestors(func(t *c14n.Token) { parent = c.element(t, parent) })
	return parent, err
}

// finish reads the signatures that were collected.
func (c *collector) finish() *document {
	for _, s := range c.signatures {
		s.err = s.read()
	}
	return c.document
}

// load returns the signatures of a file that must have one.
func load(stream io.Reader, src, payload formats.Source) (*document, error) {
	c := newCollector(src, payload)
	if err := c14n.Each(stream, src.Size(), c.collect); err != nil {
		return nil, err
	}
	if len(c.signatures) == 0 {
		return nil, fault.New(fault.NoSignature, "the XML document has no signature").
			WithHint("if its signature is in a file of its own, use that file")
	}
	return c.finish(), nil
}

// index returns an element's number in the source, or zero if it is new.
func (d *document) index(el *etree.Element) int64 {
	if p := d.places[el]; p != nil {
		return p.index
	}
	return 0
}
