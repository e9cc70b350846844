package xades

import (
	"context"
	"fmt"
	"hash"
	"io"
	"slices"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/signing"
)

// draft is a document that has been digested as it will be once it holds the signature.
type draft struct {
	*collector
	subject
	uri     string // empty for the whole document, or #ID for one element
	layout  *layout
	placer  placer
	filter  *filter
	outline *outline // nil unless the document's kind allows for unsigned parts
	hasText []bool   // by depth, for the open elements, until the place is found
	leftOut string   // the first thing outside the signed element

	newDigest func() hash.Hash

	at        spot
	inserted  *etree.Element // the signature, or the outermost new element around it
	signature *etree.Element // still empty
}

// prepare reads the document once, into a digest. If out is not nil, it reads through that, and
// has it copy what lies before the signature's place.
func prepare(ctx context.Context, src formats.Source, out *output, newDigest func() hash.Hash, opts formats.Options) (*draft, error) {
	d := &draft{collector: newCollector(src, nil), newDigest: newDigest}
	d.startDigest()
	d.replay = func(newDigest func() hash.Hash) (hash.Hash, error) {
		again, err := prepare(ctx, src, nil, newDigest, opts)
		if err != nil {
			return nil, err
		}
		return again.digest, nil
	}
	var stream io.Reader = out
	if out == nil {
		stream = tally.Stream(ctx, src)
	}
	err := c14n.Each(stream, src.Size(), func(r *c14n.Reader, t *c14n.Token) error {
		if t.Kind == c14n.Start && t.Depth == 1 {
			if err := d.begin(ctx, t, opts); err != nil {
				return err
			}
		}
		if d.layout != nil && d.signature == nil {
			if err := d.seek(r, t, out); err != nil {
				return err
			}
		}
		d.pass(t)
		return d.collect(r, t)
	})
	if err != nil {
		return nil, err
	}
	if d.signature == nil {
		return nil, d.noPlace()
	}
	if d.filter.matches > 1 {
		return nil, fault.New(fault.MalformedDocument, "%d elements have the id %.80q, so a signature cannot refer to one of them", d.filter.matches, d.filter.id).
			WithHint("give each element an id of its own")
	}
	if err := d.filter.close(); err != nil {
		return nil, err
	}
	return d, d.spareOthers()
}

// startDigest begins the digest afresh, as one of the whole document.
func (d *draft) startDigest() {
	d.digest = d.newDigest()
	d.filter = new(reference).filter(d.digest)
}

// begin chooses the layout, at the root's start tag.
func (d *draft) begin(ctx context.Context, root *c14n.Token, opts formats.Options) error {
	if root.Is(dsSpace, "Signature") {
		return fault.New(fault.NotPermitted, "the document is itself a signature, and has no place for another").
			WithHint("sign the document that it covers, or use the xades-detached format")
	}
	found, err := readMarks(ctx, d.src, root)
	if err != nil {
		return err
	}
	d.layout, err = newLayout(opts, found)
	if err != nil {
		return err
	}
	d.placer = d.layout.newPlacer()
	if d.layout.Reference != wholeDocument {
		if err := d.narrow(ctx, root); err != nil {
			return err
		}
	}
	d.filter.canonical.Method = d.layout.documentMethod()
	if name := d.layout.leavesOut(); name != "" && !d.layout.nearestOnly() {
		d.filter.omit = []omission{omitAll(name)}
	}
	return nil
}

// narrow makes the digest that of the one element which the layout refers to by its Id.
func (d *draft) narrow(ctx context.Context, root *c14n.Token) error {
	id, err := findID(ctx, d.src, d.layout.Reference)
	if err != nil {
		return err
	}
	d.startDigest() // it may have taken an instruction before the root
	d.filter.id = id
	d.uri = "#" + id
	if p := partialFor(root.Space, string(root.Local())); p != nil {
		d.outline = &outline{partial: p}
	}
	return nil
}

// pass digests a token, and notes the first that a reference by Id would leave unsigned.
func (d *draft) pass(t *c14n.Token) {
	signed := d.filter.pass(t)
	d.elements = max(d.elements, t.Index)
	inOutline := d.outline != nil && d.outline.allows(t, signed)
	switch {
	case d.leftOut != "":
	case t.Kind == c14n.Instruction && (!signed || t.Depth == 0):
		d.leftOut = fmt.Sprintf("<?%.80s?>", t.Qualified)
	case t.Kind == c14n.Start && !signed && !inOutline && d.filter.omitted == 0:
		d.leftOut = fmt.Sprintf("<%.80s>", t.Qualified)
	}
}

// warnings lists what the signer should know of the signature.
func (d *draft) warnings(algorithm signing.Algorithm) []string {
	warnings := d.layout.warnings(algorithm)
	if d.uri != "" && d.leftOut != "" {
		warnings = append(warnings, fmt.Sprintf("only the element %s is signed, and not %s, so verify doc will report unsigned_content",
			d.layout.Reference, d.leftOut))
	}
	return warnings
}

// seek makes room for the signature if its place is before this token.
func (d *draft) seek(r *c14n.Reader, t *c14n.Token, out *output) error {
	wrappers, here := d.placer.before(t)
	if ubl, ok := d.placer.(*ublPlacer); ok && ubl.matched == ublSignatures && d.layout.nearestOnly() && d.filter.omit == nil {
		d.filter.omit = []omission{{index: t.Index}}
	}
	if here {
		if err := d.makeRoom(r, t, wrappers); err != nil {
			return err
		}
	}
	switch t.Kind {
	case c14n.Start:
		d.hasText = append(d.hasText[:t.Depth-1], false)
	case c14n.Text:
		d.hasText[t.Depth-1] = d.hasText[t.Depth-1] || !c14n.Blank(t.Data)
	}
	if out == nil {
		return nil
	}
	return out.keepPace(r)
}

// makeRoom puts an empty signature before a token, inside new elements, and digests those that are signed.
func (d *draft) makeRoom(r *c14n.Reader, t *c14n.Token, wrappers []string) error {
	parent, err := d.ancestors(r)
	if err != nil {
		return err
	}
	depth := t.Depth
	if t.Kind == c14n.Start {
		depth--
	}
	// The inspector would take a signature inside a value for one that was moved there.
	if depth > 1 && d.hasText[depth-1] {
		return fault.New(fault.UnsupportedDocument, "the signature's place, <%.80s>, holds text", parent.FullTag()).
			WithHint("set the profile's xml.place to an element that holds only elements")
	}
	signed := len(wrappers)
	if d.layout.inUBLContainer() && d.layout.leavesOut() != "" {
		signed = max(signed-2, 0) // UBLDocumentSignatures and all inside it is left out
	}
	inner := addPath(parent, wrappers[:signed]...)
	if signed > 0 {
		c14n.Walk(parent.ChildElements()[0], func(t *c14n.Token, inside bool) {
			if inside {
				d.filter.pass(t)
			}
		})
	}
	d.signature = d.layout.newSignature(addPath(inner, wrappers[signed:]...))
	d.inserted = parent.ChildElements()[0]
	d.at = spotOf(r, t)
	d.encoding = r.Encoding()
	return nil
}

func (d *draft) noPlace() error {
	if d.layout.Position == inEmpty {
		return missingElement("no empty element " + d.layout.Place + " for the signature")
	}
	return missingElement("no element " + d.layout.Place + " for the signature")
}

// spareOthers refuses an insertion that an earlier signature would see.
func (d *draft) spareOthers() error {
	for _, s := range d.finish().signatures {
		switch {
		case s.references == nil:
			return fault.New(fault.NotPermitted, "a new signature might break %s, which cannot be read: %v", s, s.err).
				WithHint("use the xades-detached format, which leaves the document as it is")
		case s.covers(d.inserted):
			return fault.New(fault.NotPermitted, "a new signature would break %s, which covers its place", s).
				WithHint("use the xades-detached format, or make the first signature with the XML option transform: xpath")
		}
	}
	return nil
}

// joinsOthers reports whether the transform is ours to choose, and others have signed the whole document.
func (d *draft) joinsOthers() bool {
	return d.layout.Transform == "" && d.layout.Layout == formats.LayoutPlain && slices.ContainsFunc(d.signatures, func(s *signature) bool {
		return slices.ContainsFunc(s.references, func(ref *reference) bool { return ref.id == "" && !ref.detached })
	})
}
