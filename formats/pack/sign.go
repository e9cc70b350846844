package pack

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"io"

	"github.com/go-jose/go-jose/v4/json"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/levels"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// Sign writes the manifest of one JSON document. It covers the document's value, so white
// space and the order of members may change.
func Sign(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	m, err := newManifest(opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	streams := tally.New(ctx, dst, src)
	document, err := readCanonical(streams, src.Size())
	if err != nil {
		return formats.Receipt{}, err
	}
	m.Document = new(digestOf(document))
	return m.sign(ctx, streams, signer, opts)
}

// SignFiles writes the manifest of a set of files, each read once as a stream. It belongs at
// their top, as [formats.PackManifest]. The receipt's input digest is that of the manifest's "files".
func SignFiles(ctx context.Context, dst io.Writer, files Files, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	m, err := newManifest(opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	var listing []byte
	m.Files, listing, err = inventory(ctx, files)
	if err != nil {
		return formats.Receipt{}, err
	}
	return m.sign(ctx, tally.New(ctx, dst, bytes.NewReader(listing)), signer, opts)
}

// Digest returns the input digest that [SignFiles] would report for these files.
func Digest(ctx context.Context, files Files) ([sha256.Size]byte, error) {
	_, listing, err := inventory(ctx, files)
	return sha256.Sum256(listing), err
}

// inventory reads every file, and returns the manifest's "files" and their canonical JSON.
func inventory(ctx context.Context, files Files) (described []file, listing []byte, err error) {
	paths, err := list(ctx, files)
	if err != nil {
		return nil, nil, err
	}
	if len(paths) == 0 {
		return nil, nil, fault.New(fault.EmptyDocument, "there are no files to sign")
	}
	described, err = describe(ctx, files, paths)
	if err != nil {
		return nil, nil, err
	}
	listing, err = canonical(described)
	return described, listing, err
}

func newManifest(opts formats.Options) (*manifest, error) {
	if err := levels.Check(opts.Level, formats.BB, formats.Pack); err != nil {
		return nil, err
	}
	p := opts.Pack
	switch {
	case p.Version < 0 || p.Version > maxInteger:
		return nil, fault.New(fault.InvalidRequest, "the pack's version is not between 1 and %d", int64(maxInteger))
	case p.Version != 0 && p.Series == "":
		return nil, fault.New(fault.InvalidRequest, "the pack has a version and no series").WithHint("name the series that the version counts in")
	case p.ValidDays < 0 || p.ValidDays > 36500:
		return nil, fault.New(fault.InvalidRequest, "the pack's valid_days is not between 1 and 36500")
	}
	m := &manifest{Format: formatVersion, SigningTarget: signingTarget, Series: p.Series, Tenant: p.Tenant, Environment: p.Environment}
	if p.Series != "" {
		m.Version = cmp.Or(p.Version, opts.SigningTime().Unix())
	}
	return m, nil
}

func (m *manifest) sign(ctx context.Context, out *tally.Tally, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	payload, err := canonical(m)
	if err != nil {
		return formats.Receipt{}, err
	}
	signed, err := signEntry(ctx, digestOf(payload), signer, opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	m.Signatures = []*json.RawMessage{&signed}
	text, err := canonical(m)
	if err != nil {
		return formats.Receipt{}, err
	}
	if len(text) > maxJSON {
		return formats.Receipt{}, fault.New(fault.TooLarge, "the manifest of %d files would be longer than %d MiB", len(m.Files), maxJSON>>20).
			WithHint("split the files into several packs")
	}
	if _, err := out.Write(text); err != nil {
		return formats.Receipt{}, err
	}
	return out.Receipt()
}

func signEntry(ctx context.Context, payload digest, signer *signing.Signer, opts formats.Options) (json.RawMessage, error) {
	cert := signer.Certificate()
	e := entry{
		ID: rand.Text(), Algorithm: signer.Algorithm(), KeyID: signing.KeyID(cert), Signer: cert.Subject.String(),
		CreatedAt: opts.SigningTime(), PayloadHash: payload,
	}
	if days := opts.Pack.ValidDays; days > 0 {
		e.ExpiresAt = new(e.CreatedAt.AddDate(0, 0, days))
	}
	// The root stays in: a verifier that pins only its key needs the certificate.
	e.Chain = certs.Raw(signer.Chain())
	target, err := canonical(e)
	if err != nil {
		return nil, err
	}
	e.Signature, err = signer.Sign(ctx, bytes.NewReader(target))
	if err != nil {
		return nil, err
	}
	return json.Marshal(e)
}
