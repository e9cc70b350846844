package asic

import (
	"context"
	"crypto"
	"fmt"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/internal/pki/cms"
)

// signature is a signature in a container.
type signature struct {
	formats.Signature
	in     *fileset.File   // the file that holds it
	covers []*fileset.File // the files that it signs
}

// Parse finds the signatures, timestamps and evidence records in a container of either kind.
//
// If opts.Payload is given, a signature's Coverage fails unless that is the container's one
// document, or is a container of the same documents.
func Parse(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	c, err := open(ctx, src)
	if err != nil {
		return nil, err
	}
	return c.envelope(ctx, opts, func(ctx context.Context) error { return c.checkHolds(ctx, opts.Payload) })
}

// envelope parses all that protects the container. expected is one more test for every Coverage.
func (c *container) envelope(ctx context.Context, opts formats.ParseOptions, expected func(context.Context) error) (*formats.Envelope, error) {
	env := &formats.Envelope{Format: c.kind.format, Unchecked: slices.Clone(c.unchecked)}
	signatures, err := c.signatures(ctx, opts, env)
	if err != nil {
		return nil, err
	}
	proofs, err := c.proofs(ctx, opts, env)
	if err != nil {
		return nil, err
	}
	if len(signatures)+len(proofs) == 0 {
		return nil, c.unprotected()
	}
	listAgrees, err := c.readFileList(ctx)
	if err != nil {
		return nil, err
	}
	if !listAgrees {
		env.Unchecked = append(env.Unchecked, fileListName+", which is not signed and does not list exactly the container's files")
	}

	var signed []*fileset.File
	for _, s := range signatures {
		if !s.Countersigns {
			signed = append(signed, s.covers...)
		}
	}
	for _, s := range signatures {
		for _, p := range proofs {
			if slices.Contains(p.covers, s.in) {
				s.Timestamps = slices.Concat(s.Timestamps, p.stamps)
			}
		}
		if s.Level != "" {
			s.Level = cms.LevelOf(&s.Signature, env.Validation)
		}
		if !s.Countersigns {
			s.Covers = describe(s.covers)
			s.Coverage = c.coverage(s.Coverage, s.covers, signed, expected)
		}
		env.Signatures = append(env.Signatures, s.Signature)
	}
	for _, p := range proofs {
		for _, stamp := range p.stamps {
			// Without a signature the earliest timestamp dates the container, so each must cover all of it.
			stamp.Coverage = c.coverage(nil, p.covers, p.covers, expected)
			env.Timestamps = append(env.Timestamps, stamp)
		}
	}
	return env, nil
}

func (c *container) unprotected() error {
	if c.has(xmlRecordFile) {
		return fault.New(fault.UnsupportedDocument, "its evidence record is in XML (RFC 6283), which is not supported").
			WithHint("ask the sender for one by RFC 4998")
	}
	return fault.New(fault.NoSignature, "the ZIP file has no signature or timestamp in META-INF").
		WithHint("if its signature is a file of its own, name that file")
}

// signatures parses the signature files, and adds what they say of the whole container to env.
func (c *container) signatures(ctx context.Context, opts formats.ParseOptions, env *formats.Envelope) ([]signature, error) {
	var all []signature
	for _, f := range slices.Concat(c.byRole[xadesFile], c.byRole[cadesFile]) {
		parse := c.parseXAdES
		if roleOf(f.Name) == cadesFile {
			parse = c.parseCAdES
		}
		inner, covers, err := parse(ctx, f, opts)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", f.Name, err)
		}
		env.Validation = cms.Merge(env.Validation, inner.Validation)
		env.Unchecked = append(env.Unchecked, inner.Unchecked...)
		for i, s := range inner.Signatures {
			if s.Name == "" {
				s.Name = f.Name
			}
			all = append(all, signature{s, f, covers[i]})
		}
	}
	return all, nil
}

// parseXAdES also returns the files that each signature covers.
func (c *container) parseXAdES(ctx context.Context, f *fileset.File, opts formats.ParseOptions) (*formats.Envelope, [][]*fileset.File, error) {
	files := c.set()
	opts.Payload = files
	env, err := xades.Parse(ctx, f.Source, opts)
	return env, files.Signed, err
}

func (c *container) parseCAdES(ctx context.Context, f *fileset.File, opts formats.ParseOptions) (*formats.Envelope, [][]*fileset.File, error) {
	about, err := c.subjectOf(f)
	if err != nil {
		return nil, nil, err
	}
	opts.Payload = about.payload.Source
	env, err := cades.Parse(ctx, f.Source, opts)
	if err != nil {
		return nil, nil, err
	}
	var covers [][]*fileset.File
	for i := range env.Signatures {
		s := &env.Signatures[i]
		if !s.Countersigns {
			s.Check = about.thenFiles(s.Check)
		}
		covers = append(covers, about.files)
	}
	return env, covers, nil
}

// subject is what a CAdES signature, a timestamp or a record is about.
type subject struct {
	payload  *fileset.File // the manifest, or else the container's one document
	manifest *manifest
	files    []*fileset.File
}

func (c *container) subjectOf(f *fileset.File) (subject, error) {
	// In ASiC-S a record is about the one document, whatever an unsigned manifest says.
	bareRecord := c.kind == simple && roleOf(f.Name) == recordFile && len(c.documents()) == 1 && !c.has(xadesFile, cadesFile, timestampFile)
	m := c.manifests[f]
	if m != nil && !bareRecord {
		return subject{m.file, m, m.files()}, nil
	}
	if len(c.documents()) == 0 {
		return subject{}, mismatch("the file that it covers is not in the container")
	}
	if len(c.documents()) > 1 {
		return subject{}, fault.New(fault.UnsignedContent, "it has no manifest and so covers one file, but the container holds %d", len(c.documents())).
			WithHint("files may have been added later; ask the sender for the original")
	}
	return subject{payload: c.documents()[0], files: c.documents()}, nil
}

// checkFiles compares the files with the manifest, if there is one.
func (s subject) checkFiles(ctx context.Context) error {
	if s.manifest == nil {
		return nil
	}
	return s.manifest.check(ctx)
}

// thenFiles extends the check of a signature over the manifest to the files that it lists.
func (s subject) thenFiles(check func(context.Context, crypto.PublicKey) error) func(context.Context, crypto.PublicKey) error {
	if check == nil {
		return nil
	}
	return func(ctx context.Context, key crypto.PublicKey) error {
		if err := check(ctx, key); err != nil {
			return err
		}
		return s.checkFiles(ctx)
	}
}

// describe names the first few files.
func describe(files []*fileset.File) string {
	const most = 5
	var names []string
	for _, f := range files[:min(len(files), most)] {
		names = append(names, fmt.Sprintf("%.200q", f.Name))
	}
	switch {
	case len(files) == 0:
		return "no file of the container"
	case len(files) == 1:
		return "the file " + names[0]
	case len(files) > most:
		return fmt.Sprintf("the files %s and %d more", strings.Join(names, ", "), len(files)-most)
	}
	return "the files " + strings.Join(names, ", ")
}
