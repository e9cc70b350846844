package asic

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"errors"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/signing"
)

const simpleSignatureName = metaFolder + "signatures.xml"

// Sign writes an ASiC-E container that holds src under the name opts.Name. If src is such a
// container already, by its name or its content, it gets one more signature over all its files.
func Sign(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	return extended.sign(ctx, dst, src, signer, opts)
}

// SignSimple is [Sign] for ASiC-S.
func SignSimple(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	return simple.sign(ctx, dst, src, signer, opts)
}

// SignFiles writes an ASiC-E container of all the files, under one signature.
func SignFiles(ctx context.Context, dst io.Writer, files pack.Files, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	list, err := listFiles(ctx, files)
	if err != nil {
		return formats.Receipt{}, err
	}
	w := newWriter(dst, opts)
	stored, err := extended.create(ctx, w, list, signer, opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	input, err := digestOfAll(ctx, stored)
	if err != nil {
		return formats.Receipt{}, err
	}
	return w.close(input[:], nil)
}

func (k *kind) sign(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	if src.Size() == 0 {
		return formats.Receipt{}, fault.New(fault.EmptyDocument, "the document is empty")
	}
	if opts.Name == "" {
		return formats.Receipt{}, fault.New(fault.InvalidRequest, "a container needs the document's file name")
	}
	declared, err := k.isDeclaredBy(src)
	if err != nil {
		return formats.Receipt{}, err
	}
	if declared || k.namesFile(opts.Name) {
		return join(ctx, dst, src, signer, opts)
	}
	name := path.Base(opts.Name)
	if err := checkName(name); err != nil {
		return formats.Receipt{}, err
	}
	w := newWriter(dst, opts)
	stored, err := k.create(ctx, w, []*fileset.File{fileOf(name, src)}, signer, opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	input, err := stored[0].Digest(ctx, crypto.SHA256)
	if err != nil {
		return formats.Receipt{}, err
	}
	return w.close(input, nil)
}

// isDeclaredBy reports whether a file starts with the mimetype entry of this kind of container.
func (k *kind) isDeclaredBy(src formats.Source) (bool, error) {
	head := make([]byte, min(src.Size(), 200))
	if _, err := src.ReadAt(head, 0); err != nil && !errors.Is(err, io.EOF) {
		return false, err
	}
	rest := string(head[min(len(head), localHeaderSize):])
	return bytes.HasPrefix(head, []byte(localMagic)) && strings.HasPrefix(rest, mimetypeName) && strings.Contains(rest, k.mediaType), nil
}

// create writes all entries of a new container, and returns its documents as they were stored.
func (k *kind) create(ctx context.Context, w *writer, files []*fileset.File, signer *signing.Signer, opts formats.Options) ([]*fileset.File, error) {
	if err := w.declare(k); err != nil {
		return nil, err
	}
	name := simpleSignatureName
	if k == extended {
		name = metaFolder + "signatures0.xml"
		if err := w.add(fileListName, newFileList(k, files)); err != nil {
			return nil, err
		}
	}
	var stored []*fileset.File
	for _, f := range files {
		stored = append(stored, w.storing(f))
	}
	signature, err := signXAdES(ctx, fileset.New(stored), signer, opts)
	if err != nil {
		return nil, err
	}
	return stored, w.add(name, signature)
}

// signXAdES returns a signature file. Of the XML options, only those about the signer apply.
func signXAdES(ctx context.Context, files *fileset.Set, signer *signing.Signer, opts formats.Options) ([]byte, error) {
	opts.XML = formats.XMLOptions{
		Layout:     formats.LayoutPlain,
		Role:       opts.XML.Role,
		Commitment: opts.XML.Commitment,
		Policy:     opts.XML.Policy,
		C14N:       "inclusive11",
		// Estonia's tools take one certificate in KeyInfo, and only from B-LT, where the chain has
		// a place of its own. Below that the chain is more use to everyone else.
		LeafOnly: cmp.Or(opts.XML.LeafOnly, new(opts.Level.Includes(formats.BLT))),
	}
	var signature bytes.Buffer
	_, err := xades.SignDetached(ctx, &signature, files, signer, opts)
	return signature.Bytes(), err
}

// join adds a signature over all documents of a container, in the format of those that it has.
func join(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	e, err := openForEdit(ctx, src)
	if err != nil {
		return formats.Receipt{}, err
	}
	if len(e.documents()) == 0 {
		return formats.Receipt{}, fault.New(fault.EmptyDocument, "the container holds no document")
	}
	if e.has(xadesFile, cadesFile) {
		// Signing would lend our name to a file that was changed or slipped in after the others signed.
		if err := e.checkIntact(ctx); err != nil {
			return formats.Receipt{}, err
		}
	}
	if _, err := e.readFileList(ctx); err != nil {
		return formats.Receipt{}, err
	}
	switch {
	case e.kind == simple && (e.has(cadesFile, timestampFile, recordFile, xmlRecordFile) || len(e.byRole[xadesFile]) > 1):
		err = fault.New(fault.NotPermitted, "an ASiC-S container with a CAdES signature or a timestamp has no place for another signature").
			WithHint("sign it as asic-e, which puts it in a new container")
	case e.has(cadesFile, timestampFile):
		err = e.joinCAdES(ctx, signer, opts)
	default:
		err = e.joinXAdES(ctx, signer, opts)
	}
	if err != nil {
		return formats.Receipt{}, err
	}
	return e.write(ctx, dst, opts)
}

func (e *edit) joinXAdES(ctx context.Context, signer *signing.Signer, opts formats.Options) error {
	files := e.set()
	files.Files = e.documents()
	name := e.freeName("signatures%d.xml", 0)
	switch {
	case e.kind == extended && !e.has(fileList):
		e.put(fileListName, newFileList(e.kind, e.documents()))
	case e.kind == simple && e.has(xadesFile): // all its signatures are in one file
		name = e.byRole[xadesFile][0].Name
		files.Earlier = e.byRole[xadesFile][0].Source
	case e.kind == simple:
		name = simpleSignatureName
	}
	signature, err := signXAdES(ctx, files, signer, opts)
	e.put(name, signature)
	return err
}

func (e *edit) joinCAdES(ctx context.Context, signer *signing.Signer, opts formats.Options) error {
	name := e.freeName("signature%03d.p7s", 1)
	list, err := newManifest(ctx, name, "application/pkcs7-signature", e.documents(), nil, signer.Algorithm().Hash())
	if err != nil {
		return err
	}
	var signature bytes.Buffer
	if _, err := cades.Sign(ctx, &signature, bytes.NewReader(list), signer, belowArchive(opts)); err != nil {
		return err
	}
	e.put(e.freeName("ASiCManifest%03d.xml", 1), list)
	e.put(name, signature.Bytes())
	if opts.Level == formats.BLTA {
		return e.archive(ctx, opts)
	}
	return nil
}

// checkIntact tests each signature and timestamp with the certificate that it names. Who made
// them is not checked, and neither is one whose algorithm is no longer allowed.
func (e *edit) checkIntact(ctx context.Context) error {
	env, err := e.envelope(ctx, formats.ParseOptions{}, func(context.Context) error { return nil })
	if err != nil {
		return err
	}
	all := slices.Clone(env.Signatures)
	for _, stamp := range env.Timestamps {
		if len(env.Signatures) > 0 {
			stamp.Coverage = nil
		}
		all = append(all, stamp.Signature)
	}
	for _, s := range all {
		err := s.Err
		if err == nil && s.Certificate != nil {
			err = s.Check(ctx, s.Certificate.PublicKey)
		}
		if err == nil && s.Coverage != nil {
			_, err = s.Coverage(ctx)
		}
		if err != nil && fault.CodeOf(err) != fault.DisallowedAlgorithm {
			return fault.Or(fault.InvalidSignature, err)
		}
	}
	return nil
}
