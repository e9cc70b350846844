// Package cades signs any file with CMS (ETSI EN 319 122), at levels B-B to B-LTA.
//
// Start with [Sign] for a signature beside the document (.p7s), or [SignAttached] for one file that
// holds both (.p7m). [Join] adds a signer to such a file. [Parse] and [Extend] take either kind,
// from any signer. The document is never held in memory.
package cades

import (
	"context"
	"crypto"
	"io"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/levels"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/signing"
)

// Sign writes a detached signature of src.
func Sign(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	streams := tally.New(ctx, dst, src)
	sd, err := sign(ctx, streams, src, signer, opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	head, tail := sd.Frame(-1)
	return write(streams, head, nil, tail)
}

// SignAttached writes a signature that holds src, even if src is such a signature itself. It
// reads src twice, because DER states the whole length, the signature's and timestamp's included,
// before the content.
func SignAttached(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	streams := tally.New(ctx, dst, src)
	sd, err := sign(ctx, streams, src, signer, opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	head, tail := sd.Frame(src.Size())
	return write(streams, head, func(w io.Writer) error { return copyAll(ctx, w, src) }, tail)
}

func sign(ctx context.Context, streams *tally.Tally, src formats.Source, signer *signing.Signer, opts formats.Options) (*cms.SignedData, error) {
	policy, err := checkOptions(opts)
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
	if err := raise(ctx, sd, opts); err != nil {
		return nil, err
	}
	// An archive timestamp mostly uses the signature's hash, which saves reading src again.
	content := func(ctx context.Context, hash crypto.Hash) ([]byte, error) {
		if hash == signer.Algorithm().Hash() {
			return digest, nil
		}
		return tally.Digests(src)(ctx, hash)
	}
	return sd, archive(ctx, sd, content, 0, opts)
}

// checkOptions refuses what cannot be signed, and returns the policy attribute, if any.
func checkOptions(opts formats.Options) (policy []byte, err error) {
	if err := levels.Check(opts.Level, formats.BLTA, formats.CAdES); err != nil {
		return nil, err
	}
	return cms.PolicyAttribute(opts.CAdES.Policy)
}

// digestInput hashes the source. For SHA-256 it reuses the digest that the receipt needs.
func digestInput(streams *tally.Tally, algorithm signing.Algorithm) ([]byte, error) {
	if algorithm.Hash() != crypto.SHA256 {
		return algorithm.Digest(streams)
	}
	receipt, err := streams.Receipt()
	return receipt.InputSHA256[:], err
}

// raise adds what opts.Level needs, up to B-LT.
func raise(ctx context.Context, sd *cms.SignedData, opts formats.Options) error {
	if !opts.Level.Includes(formats.BT) {
		return nil
	}
	if err := sd.AddTimestamps(ctx, opts.Timestamper); err != nil {
		return err
	}
	if !opts.Level.Includes(formats.BLT) {
		return nil
	}
	data, err := cms.Collect(ctx, opts.Collector, &formats.Envelope{Signatures: sd.Signatures(nil), Validation: sd.Validation()})
	if err != nil {
		return err
	}
	return sd.AddValidation(data)
}

// archive takes the step from B-LT to B-LTA, if that is asked for, for all but the first skip signers.
func archive(ctx context.Context, sd *cms.SignedData, content cms.Digester, skip int, opts formats.Options) error {
	if !opts.Level.Includes(formats.BLTA) {
		return nil
	}
	return sd.AddArchiveTimestamps(ctx, opts.Timestamper, content, skip)
}

// write sends head, what content writes unless it is nil, and tail.
func write(streams *tally.Tally, head []byte, content func(io.Writer) error, tail []byte) (formats.Receipt, error) {
	if _, err := streams.Write(head); err != nil {
		return formats.Receipt{}, err
	}
	if content != nil {
		if err := content(streams); err != nil {
			return formats.Receipt{}, err
		}
	}
	if _, err := streams.Write(tail); err != nil {
		return formats.Receipt{}, err
	}
	return streams.Receipt()
}

func copyAll(ctx context.Context, w io.Writer, src formats.Source) error {
	_, err := io.CopyN(w, tally.Stream(ctx, src), src.Size())
	return err
}
