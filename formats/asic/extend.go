package asic

import (
	"bytes"
	"context"
	"crypto"
	"fmt"
	"io"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
)

// Extend writes src to dst with each signature raised to opts.Level. At B-LTA it always adds an
// archive timestamp, and so renews an earlier one, also in a container that has only timestamps or
// an evidence record. All that the container holds must be intact; who made it is not checked.
func Extend(ctx context.Context, dst io.Writer, src formats.Source, opts formats.Options) (formats.Receipt, error) {
	if !opts.Level.Valid() || opts.Level == formats.BB {
		return formats.Receipt{}, fault.New(fault.InvalidRequest, "a signature cannot be extended to level %q", opts.Level).
			WithHint("use B-T, B-LT or B-LTA")
	}
	e, err := openForEdit(ctx, src)
	if err != nil {
		return formats.Receipt{}, err
	}
	if err := e.checkIntact(ctx); err != nil {
		return formats.Receipt{}, err
	}
	// A CAdES signature over a manifest, and a bare timestamp, are renewed from outside.
	byManifest := e.has(timestampFile) || slices.ContainsFunc(e.byRole[cadesFile], func(f *fileset.File) bool { return e.manifests[f] != nil })
	inside := opts
	if byManifest {
		inside = belowArchive(opts)
	}
	for _, f := range e.files {
		if err := e.extendFile(ctx, f, inside); err != nil {
			return formats.Receipt{}, fmt.Errorf("%s: %w", f.Name, err)
		}
	}
	if byManifest && opts.Level == formats.BLTA {
		if err := e.archive(ctx, opts); err != nil {
			return formats.Receipt{}, err
		}
	}
	if len(e.changed) == 0 {
		return formats.Receipt{}, fault.New(fault.NotPermitted, "it has no signature that can be changed without breaking a timestamp").
			WithHint("extend it to B-LTA, which renews its timestamps")
	}
	return e.write(ctx, dst, opts)
}

// belowArchive lowers the level B-LTA to B-LT.
func belowArchive(opts formats.Options) formats.Options {
	if opts.Level == formats.BLTA {
		opts.Level = formats.BLT
	}
	return opts
}

// extendFile raises the signatures in one file, or renews a record. It leaves other files alone,
// and those that a manifest lists.
func (e *edit) extendFile(ctx context.Context, f *fileset.File, opts formats.Options) error {
	var extend formats.ExtendFunc
	switch role := roleOf(f.Name); {
	case role == document, e.isListed(f):
		return nil
	case role == xadesFile:
		extend = xades.Extend
		opts.Payload = e.set()
	case role == cadesFile:
		about, err := e.subjectOf(f)
		if err != nil {
			return err
		}
		extend = cades.Extend
		opts.Payload = about.payload.Source
	case role == recordFile && opts.Level == formats.BLTA:
		extend = ers.Extend
	default:
		return nil
	}
	var extended bytes.Buffer
	receipt, err := extend(ctx, &extended, f.Source, opts)
	if err != nil {
		return err
	}
	e.warnings = append(e.warnings, receipt.Warnings...)
	e.put(f.Name, extended.Bytes())
	return nil
}

// isListed reports whether a manifest has the file's digest, so that it must not change.
func (c *container) isListed(f *fileset.File) bool {
	for _, m := range c.manifests {
		if slices.Contains(m.files(), f) {
			return true
		}
	}
	return false
}

// archive adds a timestamp over a manifest of all files (ETSI EN 319 162-1 §A.7). The newest such
// manifest has a fixed name, so the one before it is renamed.
func (e *edit) archive(ctx context.Context, opts formats.Options) error {
	for _, f := range e.byRole[timestampFile] {
		if err := e.completeToken(ctx, f, opts); err != nil {
			return fmt.Errorf("%s: %w", f.Name, err)
		}
	}
	var previous *fileset.File
	if latest := e.set().Find(archiveManifestName); latest != nil {
		content, err := readAll(ctx, latest)
		if err != nil {
			return err
		}
		previous = e.put(e.freeName("ASiCArchiveManifest%03d.xml", 1), content)
	}
	covered := slices.DeleteFunc(e.current(), func(f *fileset.File) bool {
		return f.Name == mimetypeName || f.Name == archiveManifestName
	})
	name := e.freeName("timestamp%03d.tst", len(e.byRole[timestampFile])+1)
	list, err := newManifest(ctx, name, "application/vnd.etsi.timestamp-token", covered, previous, crypto.SHA256)
	if err != nil {
		return err
	}
	token, err := cms.Stamp(ctx, opts.Timestamper, crypto.SHA256, certs.Sum(crypto.SHA256, list))
	if err != nil {
		return err
	}
	e.put(archiveManifestName, list)
	e.put(name, token)
	return nil
}

// completeToken embeds the validation data of a timestamp's authority, unless a later timestamp
// covers the token already. The renewal then keeps it provable after its certificate expires.
func (e *edit) completeToken(ctx context.Context, f *fileset.File, opts formats.Options) error {
	if e.isListed(f) {
		return nil
	}
	data, err := readAll(ctx, f)
	if err != nil {
		return err
	}
	token, err := cms.ParseToken(data)
	if err != nil {
		return err
	}
	stamp := token.Timestamp(cms.DigestOf())
	missing, err := cms.Collect(ctx, opts.Collector, &formats.Envelope{Timestamps: []formats.Timestamp{stamp}, Validation: token.Validation()})
	if err != nil {
		return err
	}
	if err := token.AddValidation(missing); err != nil {
		return err
	}
	e.put(f.Name, token.Bytes())
	return nil
}
