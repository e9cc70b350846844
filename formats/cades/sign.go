// Package cades signs any file with CMS (ETSI EN 319 122), at levels B-B, B-T and B-LT.
//
// Start with [Sign] for a signature beside the document (.p7s), or [SignAttached] for one file that
// holds both (.p7m). [Parse] and [Extend] take either kind, from any signer. The document is never
// held in memory. For proof beyond B-LT, preserve the file with package ers.
package cades

import (
	"context"
	"crypto"
	"io"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/levels"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/signing"
)

// Sign writes a detached signature of src.
func Sign(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	streams := tally.New(ctx, dst, src)
	sd, err := sign(ctx, streams, signer, opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	return write(streams, sd, -1, nil)
}

// SignAttached writes a signature that holds src. It reads src twice, because DER states the
// whole length, the signature's and timestamp's included, before the content.
func SignAttached(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	streams := tally.New(ctx, dst, src)
	sd, err := sign(ctx, streams, signer, opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	return write(streams, sd, src.Size(), func(w io.Writer) error {
		_, err := io.CopyN(w, tally.Stream(ctx, src), src.Size())
		return err
	})
}

func sign(ctx context.Context, streams *tally.Tally, signer *signing.Signer, opts formats.Options) (*cms.SignedData, error) {
	if err := levels.Check(opts.Level, formats.BLT, formats.CAdES); err != nil {
		return nil, err
	}
	policy, err := cms.PolicyAttribute(opts.CAdES.Policy)
	if err != nil {
		return nil, err
	}
	digest, err := digestInput(streams, signer.Algorithm())
	if err != nil {
		return nil, err
	}
	sd, err := cms.Sign(ctx, signer, digest, opts.SigningTime(), policy)
	if err != nil {
		return nil, err
	}
	return sd, raise(ctx, sd, opts)
}

func digestInput(streams *tally.Tally, algorithm signing.Algorithm) ([]byte, error) {
	if algorithm.Hash() != crypto.SHA256 {
		return algorithm.Digest(streams)
	}
	receipt, err := streams.Receipt()
	return receipt.InputSHA256[:], err
}

// Extend raises every signature in src to opts.Level, and leaves all that is signed as it is.
// It refuses a signature that is not intact; a detached one is checked only if opts.Payload is
// given. The output is binary, whatever the input was.
func Extend(ctx context.Context, dst io.Writer, src formats.Source, opts formats.Options) (formats.Receipt, error) {
	if err := levels.Check(opts.Level, formats.BLT, formats.CAdES); err != nil {
		return formats.Receipt{}, err
	}
	c, err := open(ctx, src)
	if err != nil {
		return formats.Receipt{}, err
	}
	signatures := c.signatures(opts.Payload)
	if len(signatures) == 0 {
		return formats.Receipt{}, fault.New(fault.NoSignature, "the file holds certificates or content, but no signature to extend")
	}
	for _, sig := range signatures {
		err = sig.Err
		if err == nil && (c.attached() || opts.Payload != nil) {
			err = sig.Check(ctx, sig.Certificate.PublicKey)
		}
		if err != nil {
			return formats.Receipt{}, err
		}
	}
	if err := raise(ctx, c.signed, opts); err != nil {
		return formats.Receipt{}, err
	}
	return write(tally.New(ctx, dst, src), c.signed, c.contentSize, func(w io.Writer) error { return c.copyContent(ctx, w) })
}

func raise(ctx context.Context, sd *cms.SignedData, opts formats.Options) error {
	if !opts.Level.Includes(formats.BT) {
		return nil
	}
	if err := sd.AddTimestamps(ctx, opts.Timestamper); err != nil || !opts.Level.Includes(formats.BLT) {
		return err
	}
	data, err := cms.Collect(ctx, opts.Collector, &formats.Envelope{Signatures: sd.Signatures(nil), Validation: sd.Validation()})
	if err != nil {
		return err
	}
	return sd.AddValidation(data)
}

// write sends sd with a content of this size, or without one if it is negative.
func write(streams *tally.Tally, sd *cms.SignedData, size int64, content func(io.Writer) error) (formats.Receipt, error) {
	head, tail := sd.Frame(size)
	_, err := streams.Write(head)
	if err == nil && size > 0 {
		err = content(streams)
	}
	if err == nil {
		_, err = streams.Write(tail)
	}
	if err != nil {
		return formats.Receipt{}, err
	}
	return streams.Receipt()
}
