package xades

import (
	"cmp"
	"context"
	"crypto"
	"fmt"
	"io"
	"slices"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
)

// Extend writes src to dst with each XAdES signature raised to opts.Level, by inserting unsigned
// properties. At B-LTA it always adds an archive timestamp, and so renews an earlier one.
//
// Each signature and its timestamps must be intact; who made them is not checked. One that
// cannot be extended without breaking another is left as it is, with a warning.
func Extend(ctx context.Context, dst io.Writer, src formats.Source, opts formats.Options) (formats.Receipt, error) {
	if !opts.Level.Includes(formats.BT) {
		return formats.Receipt{}, fault.New(fault.InvalidRequest, "a signature cannot be extended to level %q", opts.Level).
			WithHint("use B-T, B-LT or B-LTA")
	}
	if err := validate(opts); err != nil {
		return formats.Receipt{}, err
	}
	out := newOutput(ctx, dst, src)
	doc, err := load(out, src, opts.Payload)
	if err != nil {
		return formats.Receipt{}, err
	}
	raisable, warnings, err := doc.raisable()
	if err != nil {
		return formats.Receipt{}, err
	}
	method := stampMethod{crypto.SHA256, c14n.Method{Form: c14n.Exclusive}}
	var grown []*etree.Element
	for _, s := range raisable {
		if err := s.checkAll(ctx); err != nil {
			return formats.Receipt{}, fmt.Errorf("%s: %w", s, err)
		}
		parent := cmp.Or(s.unsignedParent(), child(s.qualifying, "", "UnsignedProperties"), s.qualifying)
		if err := s.raise(ctx, opts, method, method.hash.New(), s.direct()); err != nil {
			return formats.Receipt{}, fmt.Errorf("%s: %w", s, err)
		}
		if len(parent.Child) > doc.places[parent].children {
			grown = append(grown, parent)
		} else {
			warnings = append(warnings, fmt.Sprintf("%s is already at level %s", s, opts.Level))
		}
	}
	slices.SortFunc(grown, func(a, b *etree.Element) int { return cmp.Compare(doc.places[a].end.offset, doc.places[b].end.offset) })
	for _, parent := range grown {
		place := doc.places[parent]
		if err := out.insert(place.end, markup(parent.Child[place.children:]...), doc.encoding); err != nil {
			return formats.Receipt{}, err
		}
	}
	return out.finish(warnings)
}

// raisable returns the signatures that can be extended, and why the others cannot. It fails if
// there is none. A countersignature inside another signature shares that one's protection.
func (d *document) raisable() (raisable []*signature, warnings []string, err error) {
	var first error
	for _, s := range d.signatures {
		if s.err != nil {
			return nil, nil, fmt.Errorf("%s: %w", s, s.err)
		}
		if parent := s.el.Parent(); parent != nil && parent.Tag == "CounterSignature" && !d.places[s.el].top {
			continue
		}
		if err := s.obstacle(); err != nil {
			if first == nil {
				first = err
			}
			warnings = append(warnings, err.Error())
		} else {
			raisable = append(raisable, s)
		}
	}
	if len(raisable) == 0 {
		return nil, nil, first
	}
	return raisable, warnings, nil
}

func (s *signature) obstacle() error {
	if s.properties == nil || lookup(s.qualifying, s.qualifying.Space) != xadesSpace {
		return fault.New(fault.UnsupportedDocument, "%s has no XAdES 1.3.2 properties, so it cannot be extended", s).
			WithHint("protect the file with an evidence record, by archiving it")
	}
	outer := child(s.qualifying, "", "UnsignedProperties")
	if s.unsignedParent() == nil && outer != nil && len(outer.ChildElements()) > 0 {
		return fault.New(fault.UnsupportedDocument, "%s has unsigned properties of its data only, so it cannot be extended", s).
			WithHint("protect the file with an evidence record, by archiving it")
	}
	for _, other := range s.doc.signatures {
		if other.covers(cmp.Or(s.unsignedParent(), outer, s.qualifying)) || other != s && other.isArchived() && other.encloses(s) {
			return fault.New(fault.NotPermitted, "%s is covered by %s, which extending it would break", s, other).
				WithHint("protect the file with an evidence record, by archiving it")
		}
	}
	return nil
}

func (s *signature) encloses(inner *signature) bool {
	for el := inner.el.Parent(); el != nil; el = el.Parent() {
		if s.doc.index(el) == s.doc.index(s.el) {
			return true
		}
	}
	return false
}

// checkAll keeps a timestamp from being requested for what is already broken.
func (s *signature) checkAll(ctx context.Context) error {
	claims := s.claims(s.validationData(), nil)
	if err := intact(ctx, &claims); err != nil {
		return err
	}
	for _, stamp := range slices.Concat(claims.Timestamps, claims.OtherTimestamps) {
		// An old timestamp whose algorithm is no longer allowed is what renewal is for.
		if err := intact(ctx, &stamp.Signature); err != nil && fault.CodeOf(err) != fault.DisallowedAlgorithm {
			return err
		}
	}
	return nil
}

// intact checks a signature or timestamp with the certificate that it names.
func intact(ctx context.Context, sig *formats.Signature) error {
	switch {
	case sig.Err != nil:
		return sig.Err
	case sig.Certificate == nil:
		return fault.New(fault.InvalidTimestamp, "a timestamp comes without its authority's certificate")
	}
	return sig.Check(ctx, sig.Certificate.PublicKey)
}
