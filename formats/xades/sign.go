// Package xades signs and verifies XML documents (ETSI EN 319 132-1, W3C XML-DSig).
//
// Start with [Sign]. Its output is the input with one run of bytes inserted, in the input's own
// encoding. The document streams through a canonicalizer and only signatures are held in
// memory. Nothing that a document names is ever fetched, and no XPath or XSLT is evaluated:
// [Parse] recognizes the expressions that signers use, and refuses the rest.
package xades

import (
	"context"
	"io"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/levels"
	"github.com/signmill/signmill/signing"
)

// Sign writes src to dst with an enveloped signature, placed as opts.XML or else the document's
// recipient demands. It fails with fault.NotPermitted if that would break an earlier signature.
func Sign(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	if err := validate(opts); err != nil {
		return formats.Receipt{}, err
	}
	out := newOutput(ctx, dst, src)
	d, err := prepare(ctx, src, out, signer.Algorithm().Hash().New, opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	if d.joinsOthers() {
		// They left room for us, so we leave room for their timestamps and for the next signer.
		opts.XML.Transform = formats.TransformXPath
		d, err = prepare(ctx, src, nil, signer.Algorithm().Hash().New, opts)
		if err != nil {
			return formats.Receipt{}, err
		}
	}
	d.parts = []part{{d.uri, "text/xml", d.digest.Sum(nil)}}
	if err := d.layout.sign(ctx, d.signature, d.subject, signer, opts); err != nil {
		return formats.Receipt{}, err
	}
	if err := out.insert(d.at, markup(d.inserted), d.encoding); err != nil {
		return formats.Receipt{}, err
	}
	return out.finish(d.warnings(signer.Algorithm()))
}

func validate(opts formats.Options) error {
	if err := levels.Check(opts.Level, formats.BLTA, formats.XAdES); err != nil {
		return err
	}
	switch {
	case opts.Level.Includes(formats.BT) && opts.Timestamper == nil:
		return fault.New(fault.InvalidRequest, "level %s needs a timestamp authority", opts.Level)
	case opts.Level.Includes(formats.BLT) && opts.Collector == nil:
		return fault.New(fault.InvalidRequest, "level %s needs a source of revocation data", opts.Level)
	}
	return opts.XML.Validate()
}
