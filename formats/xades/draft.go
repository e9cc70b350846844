package xades

import (
	"crypto"
	"io"
	"slices"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
)

// draft is a document that has been digested as it will be once it holds the signature.
type draft struct {
	*collector
	subject
	layout   *layout
	placer   placer
	filter   *filter
	warnings []string

	at        spot
	inserted  *etree.Element // the signature, or the outermost new element around it
	signature *etree.Element // still empty
}

// prepare reads the document once. It calls passed while the signature's place is yet to come.
func prepare(stream io.Reader, src formats.Source, hash crypto.Hash, opts formats.XMLOptions, passed func(*c14n.Reader) error) (*draft, error) {
	d := &draft{collector: newCollector(src, nil), subject: subject{mimeType: "text/xml", digest: hash.New()}}
	d.filter = new(reference).filter(d.digest)
	err := each(stream, src.Size(), func(r *c14n.Reader, t *c14n.Token) (err error) {
		if t.Kind == c14n.Start && t.Depth == 1 {
			err = d.begin(t, opts)
		} else if d.signature == nil {
			err = d.seek(r, t)
			if err == nil {
				err = passed(r)
			}
		}
		if err != nil {
			return err
		}
		d.filter.pass(t)
		d.elements = max(d.elements, t.Index)
		return d.collect(r, t)
	})
	if err != nil {
		return nil, err
	}
	if err := d.filter.close(); err != nil {
		return nil, err
	}
	return d, d.spareOthers()
}

// begin chooses the layout by the root.
func (d *draft) begin(root *c14n.Token, opts formats.XMLOptions) (err error) {
	if root.Is(dsSpace, "Signature") {
		return fault.New(fault.NotPermitted, "the document is itself a signature, and has no place for another").
			WithHint("sign the document that it covers, or use the xades-detached format")
	}
	if d.layout, err = newLayout(opts, layoutOf(root)); err != nil {
		return err
	}
	d.warnings, d.placer.ubl = schemaWarnings(root), d.layout.Layout == formats.LayoutUBL
	d.filter.canonical.Method = d.layout.method
	if name := d.layout.leavesOut(); name != "" && !d.layout.nearestOnly() {
		d.filter.omit = []omission{omitAll(name)}
	}
	return nil
}

// seek makes room for the signature if its place is before this token.
func (d *draft) seek(r *c14n.Reader, t *c14n.Token) error {
	wrappers, here := d.placer.before(t)
	if d.placer.matched == ublSignatures && d.layout.nearestOnly() && d.filter.omit == nil {
		d.filter.omit = []omission{{index: t.Index}}
	}
	if !here {
		return nil
	}
	parent, err := d.ancestors(r)
	if err != nil {
		return err
	}
	signed := len(wrappers)
	if d.layout.leavesOut() != "" {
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
	d.signature = add(addPath(inner, wrappers[signed:]...), "ds:Signature")
	d.at, d.inserted, d.encoding = spotOf(r, t), parent.ChildElements()[0], r.Encoding()
	return nil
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
	return d.layout.Transform == "" && !d.layout.legacy && slices.ContainsFunc(d.signatures, func(s *signature) bool {
		return slices.ContainsFunc(s.references, func(ref *reference) bool { return ref.id == "" && !ref.detached })
	})
}
