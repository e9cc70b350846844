package asic

import (
	"cmp"
	"context"
	"crypto"
	"fmt"
	"slices"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/internal/pki/cms"
)

// maxRecordWork bounds a record's size times the number of its files, since it is parsed for each.
const maxRecordWork = 256 << 20

// proof is a file that proves when others existed: a timestamp token or an evidence record.
type proof struct {
	file   *fileset.File
	covers []*fileset.File
	stamps []formats.Timestamp
}

// proofs parses the container's timestamps and records, innermost first, and adds their
// validation data to env.
func (c *container) proofs(ctx context.Context, opts formats.ParseOptions, env *formats.Envelope) ([]proof, error) {
	for _, f := range c.byRole[xmlRecordFile] {
		env.Unchecked = append(env.Unchecked, f.Name+", an evidence record in XML")
	}
	files := slices.Concat(c.byRole[timestampFile], c.byRole[recordFile])
	var proofs []proof
	for _, f := range files {
		about, err := c.subjectOf(f)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", f.Name, err)
		}
		parse := parseToken
		if roleOf(f.Name) == recordFile {
			parse = parseRecord
		}
		known := formats.ParseOptions{Authorities: slices.Concat(opts.Authorities, env.Validation.Certificates)}
		inner, err := parse(ctx, f, about, known)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", f.Name, err)
		}
		env.Validation = cms.Merge(env.Validation, inner.Validation)
		proofs = append(proofs, proof{f, about.files, inner.Timestamps})
	}

	// A renewal covers the proofs before it, so the one that covers fewest of them is the oldest.
	slices.SortStableFunc(proofs, func(a, b proof) int {
		return cmp.Compare(len(without(files, b.covers)), len(without(files, a.covers)))
	})
	var earlier []*fileset.File
	for _, p := range proofs {
		renews := len(without(earlier, p.covers)) == 0
		for i := range p.stamps {
			p.stamps[i].Archival = p.stamps[i].Archival && renews
		}
		earlier = append(earlier, p.file)
	}
	return proofs, nil
}

func parseToken(ctx context.Context, f *fileset.File, about subject, opts formats.ParseOptions) (*formats.Envelope, error) {
	data, err := readAll(ctx, f)
	if err != nil {
		return nil, err
	}
	covered := func(ctx context.Context, hash crypto.Hash) ([]byte, error) {
		if err := about.checkFiles(ctx); err != nil {
			return nil, err
		}
		return about.payload.Digest(ctx, hash)
	}
	stamp := cms.Timestamp(data, covered, opts.Authorities...)
	stamp.Name = f.Name
	stamp.Covers = describe(about.files)
	stamp.Archival = about.manifest != nil
	env := &formats.Envelope{Timestamps: []formats.Timestamp{stamp}}
	if token, err := cms.ParseToken(data); err == nil {
		env.Validation = token.Validation()
	}
	return env, nil
}

// parseRecord reads an evidence record. It covers each file itself, and its manifest only says
// which they are (ETSI EN 319 162-1 §4.4.4.2).
func parseRecord(ctx context.Context, f *fileset.File, about subject, opts formats.ParseOptions) (*formats.Envelope, error) {
	if len(about.files) == 0 {
		return nil, mismatch("the files that it covers are not in the container")
	}
	if f.Source.Size()*int64(len(about.files)) > maxRecordWork {
		return nil, tooLarge("the evidence record is too large for the number of its files")
	}
	over := func(ctx context.Context, file *fileset.File) (*formats.Envelope, error) {
		opts := opts
		opts.Payload = file.Source
		return ers.Parse(ctx, f.Source, opts)
	}
	env, err := over(ctx, about.files[0])
	if err != nil {
		return nil, err
	}
	// A record holds only if all its timestamps do, so the first can answer for the other files.
	checkOthers := func(ctx context.Context) error {
		for _, file := range about.files[1:] {
			other, err := over(ctx, file)
			if err != nil {
				return err
			}
			for _, stamp := range other.Timestamps {
				if err := stamp.CheckImprint(ctx); err != nil {
					return fmt.Errorf("%.200q: %w", file.Name, err)
				}
			}
		}
		return about.checkFiles(ctx)
	}
	for i := range env.Timestamps {
		stamp := &env.Timestamps[i]
		stamp.Name = f.Name + " " + stamp.Name
		if i > 0 {
			continue
		}
		stamp.Covers = describe(about.files)
		check, checkImprint := stamp.Check, stamp.CheckImprint
		stamp.Check = func(ctx context.Context, key crypto.PublicKey) error {
			if err := check(ctx, key); err != nil {
				return err
			}
			return checkOthers(ctx)
		}
		stamp.CheckImprint = func(ctx context.Context) error {
			if err := checkImprint(ctx); err != nil {
				return err
			}
			return checkOthers(ctx)
		}
	}
	return env, nil
}
