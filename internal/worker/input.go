package worker

import (
	"context"
	"encoding/hex"
	"fmt"
	"path"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// input is what a job makes its output from: one object, or all the objects under a prefix.
type input struct {
	format  catalog.Format
	source  store.Reader   // nil for a prefix
	files   catalog.Files  // nil for one object
	payload formats.Source // what the source covers, if it is a detached signature
}

// size returns the length of the source object, or 0 for a prefix.
func (in *input) size() int64 {
	if in.source == nil {
		return 0
	}
	return in.source.Size()
}

// input opens the source of a sign, extend or chain job and finds its format, once in an attempt.
func (a *attempt) input(ctx context.Context) (*input, error) {
	if a.opened == nil && a.openErr == nil {
		a.opened, a.openErr = a.readInput(ctx)
	}
	return a.opened, a.openErr
}

// inputDigest returns the digest that the log has for an output made from this input.
func (a *attempt) inputDigest(ctx context.Context, in *input) (string, error) {
	if in.files == nil {
		return digest(formats.Stream(in.source))
	}
	sum, err := in.format.Folder.Digest(ctx, in.files)
	if err != nil {
		return "", err
	}
	return hex.EncodeToString(sum[:]), a.checkFilesUnchanged(ctx)
}

func (a *attempt) readInput(ctx context.Context) (*input, error) {
	if a.plan.From.IsPrefix() {
		format, err := catalog.Named(a.job.Format)
		if err != nil {
			return nil, err
		}
		in := &input{format: format, files: &prefixFiles{store: a.store, prefix: a.plan.From}}
		return in, a.reserve(ctx, largeShare)
	}

	source, err := a.source(ctx)
	if err != nil {
		return nil, err
	}
	in := &input{source: source}
	switch a.job.Operation {
	case tasks.Extend:
		in.format, err = catalog.ForSigned(a.job.Source, source)
	case tasks.Chain:
		in.format, err = catalog.Named(formats.JWS)
	default:
		in.format, err = catalog.ForSigning(a.job.Format, a.job.Source, source)
		return in, err
	}
	if err != nil {
		return nil, err
	}
	in.payload, _, err = a.payload(ctx, in.format)
	return in, err
}

// payload opens what a detached signature covers: one object, or the files under a prefix.
// Both are nil if there is nothing to open.
func (a *attempt) payload(ctx context.Context, format catalog.Format) (formats.Source, catalog.Files, error) {
	url := a.job.Payload
	if url == "" {
		url = defaultPayload(a.job.Source)
	}
	if url == "" || !format.Detached {
		return nil, nil, nil
	}
	ref, err := a.plan.Readable(url)
	if err != nil {
		return nil, nil, err
	}
	if ref.IsPrefix() {
		return nil, &prefixFiles{store: a.store, prefix: ref}, nil
	}
	payload, err := a.read(ctx, ref, "")
	if fault.CodeOf(err) == fault.SourceNotFound && a.job.Payload == "" {
		return nil, nil, nil // the signature may hold its payload; if not, its parser says so
	}
	if err != nil {
		return nil, nil, fmt.Errorf("its payload: %w", err)
	}
	return payload, nil, nil
}

// defaultPayload returns a manifest's folder, or another signature's name without its suffix.
func defaultPayload(signature string) string {
	if catalog.IsManifest(signature) {
		return strings.TrimSuffix(signature, path.Base(signature))
	}
	_, beside, _ := catalog.BySuffix(signature)
	return beside
}

// checkFilesUnchanged fails if the source is a prefix whose objects are not those that the job
// was submitted for. One object needs no such check, because every read names its version.
func (a *attempt) checkFilesUnchanged(ctx context.Context) error {
	if !a.plan.From.IsPrefix() || a.job.SourceVersion == "" {
		return nil
	}
	version, err := a.plan.CurrentVersion(ctx, a.store)
	if err != nil {
		return err
	}
	if version != a.job.SourceVersion {
		return fault.New(fault.SourceChanged, "its objects have changed since the job was submitted").WithHint("submit it again")
	}
	return nil
}
