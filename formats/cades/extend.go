package cades

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/intact"
	"github.com/signmill/signmill/formats/internal/levels"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/signing"
)

// Extend raises every signature in src to opts.Level, and leaves all that is signed as it is, the
// inner layers of a nested file included. At B-LTA each call adds an archive timestamp, which
// renews those before it.
//
// It refuses a file with a broken signature or timestamp. A detached one is checked against
// opts.Payload if that is given, as it must be for B-LTA. The output is binary, whatever the input was.
func Extend(ctx context.Context, dst io.Writer, src formats.Source, opts formats.Options) (formats.Receipt, error) {
	if err := levels.Check(opts.Level, formats.BLTA, formats.CAdES); err != nil {
		return formats.Receipt{}, err
	}
	c, content, err := openIntact(ctx, src, opts.Payload)
	if err != nil {
		return formats.Receipt{}, err
	}
	if opts.Level.Includes(formats.BLTA) && !c.attached() && opts.Payload == nil {
		return formats.Receipt{}, fault.New(fault.SourceNotFound, "an archive timestamp covers the document, which was not given").
			WithHint("put the document beside the signature, or name it as the payload")
	}
	if err := raise(ctx, c.signed, opts); err != nil {
		return formats.Receipt{}, err
	}
	if err := archive(ctx, c.signed, content, 0, opts); err != nil {
		return formats.Receipt{}, err
	}
	return c.rewrite(ctx, tally.New(ctx, dst, src))
}

// Join writes src, a CMS file that holds its content, with one more signature over that content.
// The earlier signatures keep their levels. It refuses a file with a broken signature or timestamp.
func Join(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	policy, err := checkOptions(opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	c, content, err := openIntact(ctx, src, nil)
	if err != nil {
		return formats.Receipt{}, err
	}
	if c.signed.IsTimestamp() || !c.attached() {
		return formats.Receipt{}, fault.New(fault.UnsupportedDocument, "it holds no document for a second signer to sign").
			WithHint("sign the document itself")
	}
	digest, err := content(ctx, signer.Algorithm().Hash())
	if err != nil {
		return formats.Receipt{}, err
	}
	ours, err := c.signed.SignAlongside(ctx, signer, digest, opts.SigningTime(), policy)
	if err != nil {
		return formats.Receipt{}, err
	}
	if err := raise(ctx, ours, opts); err != nil {
		return formats.Receipt{}, err
	}
	earlier := c.signed.Signers()
	c.signed.Join(ours)
	if err := archive(ctx, c.signed, content, earlier, opts); err != nil {
		return formats.Receipt{}, err
	}
	return c.rewrite(ctx, tally.New(ctx, dst, src))
}

// openIntact opens a file that is to be added to, and returns a digester of its content.
func openIntact(ctx context.Context, src, payload formats.Source) (*container, cms.Digester, error) {
	file, err := openLayers(ctx, src, payload)
	if err != nil {
		return nil, nil, err
	}
	outer := file.layers[0]
	if outer.signed.Signers() == 0 {
		return nil, nil, fault.New(fault.NoSignature, "the file holds certificates or content, but no signature")
	}
	signatures := file.envelope(nil).Signatures
	// An inner layer is content to the outer one. Only damage in it is a reason to refuse.
	signatures = slices.DeleteFunc(signatures, func(sig formats.Signature) bool {
		return sig.Enclosed && fault.CodeOf(sig.Err) == fault.UnknownSigner
	})
	if err := intact.Check(ctx, signatures); err != nil {
		return nil, nil, fmt.Errorf("its earlier signature: %w", err)
	}
	return outer.container, outer.digests, nil
}

// rewrite writes the file with its changed SignedData.
func (c *container) rewrite(ctx context.Context, streams *tally.Tally) (formats.Receipt, error) {
	if c.signed.Frozen() {
		head, tail := c.signed.FrameEncapsulated(c.encapsulated.Size())
		return write(streams, head, func(w io.Writer) error { return copyAll(ctx, w, c.encapsulated) }, tail)
	}
	head, tail := c.signed.Frame(c.contentSize)
	if !c.attached() {
		return write(streams, head, nil, tail)
	}
	return write(streams, head, func(w io.Writer) error { return c.copyContent(ctx, w) }, tail)
}
