package worker

import (
	"context"
	"encoding/json"
	"fmt"
	"path"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/trust"
)

func (t *try) verify(ctx context.Context) error {
	src, err := t.source(ctx)
	if err != nil {
		return err
	}
	if t.result.InputSHA256, err = digest(formats.Stream(src)); err != nil {
		return err
	}
	report, err := t.judge(ctx, src)
	if err != nil {
		return err
	}
	report.File = t.job.Source
	t.result.Verdict, t.result.Format = string(report.Verdict), report.Format
	t.result.Report, err = json.Marshal(report)
	t.verdictCode = report.Code
	return err
}

func (t *try) judge(ctx context.Context, src formats.Source) (*trust.Report, error) {
	defer telemetry.Stage(ctx, "verify")()
	verifier, request := t.verifier()
	format, err := catalog.ForSigned(t.job.Source, src)
	if err != nil {
		// The policy may read what the table does not know, as PEAC reads a bundle.
		unknown := func(context.Context, formats.Source, formats.ParseOptions) (*formats.Envelope, error) {
			return nil, err
		}
		return verifier.Verify(ctx, unknown, src, formats.ParseOptions{}, request)
	}
	payload, files, err := t.payload(ctx, format)
	if err != nil {
		return nil, err
	}
	if files != nil {
		format.Parse = pack.ParseFiles(files)
	}
	opts, err := t.plan.Options(ctx, format)
	if err != nil {
		return nil, err
	}
	return verifier.Verify(ctx, format.Parse, src, formats.ParseOptions{Payload: payload, Password: opts.PDF.Password}, request)
}

// verifier returns the job's one snapshot of its trust file, and notes it for the log.
func (t *try) verifier() (*trust.Verifier, trust.Request) {
	policy := t.trust[t.plan.Trust]
	t.trustDigest = policy.Digest()
	return &trust.Verifier{Policy: policy, State: t.trustState(t.plan.Trust)},
		trust.Request{Purpose: t.job.Purpose, Tenant: t.job.Tenant, Environment: t.config.Environment}
}

// payload opens what a detached signature covers: one object, or a pack's files.
func (t *try) payload(ctx context.Context, format catalog.Format) (formats.Source, pack.Files, error) {
	url := t.job.Payload
	if _, beside, ok := catalog.BySuffix(t.job.Source); url == "" && path.Base(t.job.Source) == formats.PackManifest {
		url = t.job.Source[:len(t.job.Source)-len(formats.PackManifest)]
	} else if url == "" && ok {
		url = beside
	}
	if url == "" || !format.Detached {
		return nil, nil, nil
	}
	ref, err := t.plan.Readable(url)
	if err != nil {
		return nil, nil, err
	}
	if ref.IsPrefix() {
		return nil, &prefixFiles{store: t.store, prefix: ref}, nil
	}
	payload, err := t.read(ctx, ref, "")
	if fault.CodeOf(err) == fault.SourceNotFound && t.job.Payload == "" {
		return nil, nil, nil // the signature may hold its payload; if not, its parser says so
	} else if err != nil {
		return nil, nil, fmt.Errorf("its payload: %w", err)
	}
	return payload, nil, nil
}
