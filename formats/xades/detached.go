package xades

import (
	"context"
	"hash"
	"io"
	"path"
	"slices"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/signing"
)

// SignDetached writes a signature over the exact bytes of src, which need not be XML.
// The signature refers to them by opts.Name.
func SignDetached(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	if err := validate(opts); err != nil {
		return formats.Receipt{}, err
	}
	l, err := newLayout(opts, nil)
	if err != nil {
		return formats.Receipt{}, err
	}
	if files, inContainer := src.(*fileset.Set); inContainer {
		return l.signFiles(ctx, dst, files, signer, opts)
	}
	if opts.Name == "" {
		return formats.Receipt{}, fault.New(fault.InvalidRequest, "a detached XAdES signature needs the document's file name")
	}
	if src.Size() == 0 {
		return formats.Receipt{}, fault.New(fault.EmptyDocument, "the document is empty")
	}
	about := subject{detached: true, digest: signer.Algorithm().Hash().New()}
	about.replay = func(newDigest func() hash.Hash) (hash.Hash, error) {
		digest := newDigest()
		_, err := io.Copy(digest, tally.Stream(ctx, src))
		return digest, err
	}
	t := tally.New(ctx, dst, src)
	if _, err := io.Copy(about.digest, t); err != nil {
		return formats.Receipt{}, err
	}
	about.parts = []part{{fileset.URI(path.Base(opts.Name)), fileset.MediaType(opts.Name), about.digest.Sum(nil)}}
	el := l.newSignature(nil)
	if err := l.sign(ctx, el, about, signer, opts); err != nil {
		return formats.Receipt{}, err
	}
	if _, err := t.Write(wholeFile(el)); err != nil {
		return formats.Receipt{}, err
	}
	return t.Receipt()
}

func wholeFile(root *etree.Element) []byte {
	return slices.Concat([]byte(`<?xml version="1.0" encoding="UTF-8"?>`+"\n"), markup(root), []byte("\n"))
}

// signFiles writes a container's signature file (ETSI EN 319 162-1 §A.5). Its receipt is empty.
func (l *layout) signFiles(ctx context.Context, dst io.Writer, files *fileset.Set, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	newDigest := signer.Algorithm().Hash().New
	about := subject{detached: true, files: files, digest: newDigest()}
	for _, f := range files.Files {
		own := newDigest()
		digests := io.Writer(own)
		if opts.Level == formats.BLTA {
			digests = io.MultiWriter(own, about.digest)
		}
		if err := f.Copy(ctx, digests); err != nil {
			return formats.Receipt{}, err
		}
		about.parts = append(about.parts, part{fileset.URI(f.Name), f.MediaType, own.Sum(nil)})
	}
	if files.Earlier != nil {
		return formats.Receipt{}, l.joinFile(ctx, dst, about, signer, opts)
	}
	root := etree.NewElement("asic:XAdESSignatures")
	root.CreateAttr("xmlns:asic", asicSpace)
	if err := l.sign(ctx, l.newSignature(root), about, signer, opts); err != nil {
		return formats.Receipt{}, err
	}
	_, err := dst.Write(wholeFile(root))
	return formats.Receipt{}, err
}

// joinFile writes the container's earlier signature file with one more signature at its end.
func (l *layout) joinFile(ctx context.Context, dst io.Writer, about subject, signer *signing.Signer, opts formats.Options) error {
	src := about.files.Earlier
	out := newOutput(ctx, dst, src)
	d := &draft{collector: newCollector(src, about.files)}
	err := c14n.Each(out, src.Size(), func(r *c14n.Reader, t *c14n.Token) error {
		if t.Kind == c14n.Start && t.Depth == 1 && !t.Is(asicSpace, "XAdESSignatures") {
			return fault.New(fault.NotPermitted, "its signature file has no place for another signature").
				WithHint("sign it as asic-e, which puts it in a new container")
		}
		if t.Kind == c14n.End && t.Depth == 1 {
			root, err := d.ancestors(r)
			if err != nil {
				return err
			}
			d.inserted = l.newSignature(root)
			d.at = spotOf(r, t)
			d.encoding = r.Encoding()
		}
		return d.collect(r, t)
	})
	if err != nil {
		return err
	}
	if err := d.spareOthers(); err != nil {
		return err
	}
	if err := l.sign(ctx, d.inserted, about, signer, opts); err != nil {
		return err
	}
	if err := out.insert(d.at, markup(d.inserted), d.encoding); err != nil {
		return err
	}
	_, err = out.finish(nil)
	return err
}

// detachedSource returns the document that a detached reference names.
func (d *document) detachedSource(ref *reference) (formats.Source, error) {
	switch {
	case d.files != nil && ref.file == nil:
		return nil, mismatch("the signed file %.200q is not in the container", ref.uri)
	case d.files != nil:
		return ref.file.Source, nil
	case d.payload == nil:
		return nil, fault.New(fault.SourceNotFound, "the signature is detached, and its document %.200q was not given", ref.uri).
			WithHint("put the document beside the signature, or name it as the payload")
	}
	return d.payload, nil
}

// digestDetached returns the digest of what a detached reference stands for. A file's own bytes
// are read once, however many references name them.
func (d *document) digestDetached(ctx context.Context, ref *reference) ([]byte, error) {
	if _, err := d.detachedSource(ref); err != nil {
		return nil, err
	}
	switch {
	case ref.raw && ref.file != nil:
		return ref.file.Digest(ctx, ref.hash)
	case ref.raw:
		return d.payloadDigest(ctx, ref.hash)
	}
	h := ref.hash.New()
	err := d.emit(ctx, h, ref)
	return h.Sum(nil), err
}

// signedFiles returns the files of a container that the signature covers.
func (s *signature) signedFiles() (files []*fileset.File) {
	for _, ref := range s.references {
		if ref.file != nil {
			files = append(files, ref.file)
		}
	}
	return files
}
