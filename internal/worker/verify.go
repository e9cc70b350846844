package worker

import (
	"context"
	"encoding/json"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/trust"
)

func (a *attempt) verify(ctx context.Context) error {
	src, err := a.source(ctx)
	if err != nil {
		return err
	}
	a.result.InputSHA256, err = digest(formats.Stream(src))
	if err != nil {
		return err
	}
	report, err := a.validate(ctx, src)
	if err != nil {
		return err
	}
	report.File = a.job.Source
	a.result.Verdict = string(report.Verdict)
	a.result.Format = report.Format
	a.result.Report, err = json.Marshal(report)
	a.verdictCode = report.Code
	return err
}

func (a *attempt) validate(ctx context.Context, src formats.Source) (*trust.Report, error) {
	defer telemetry.Stage(ctx, "verify")()
	verifier, request := a.verifier()
	format, err := catalog.ForSigned(a.job.Source, src)
	if err != nil {
		// The policy may read what the table does not know, as PEAC reads a bundle.
		unknown := func(context.Context, formats.Source, formats.ParseOptions) (*formats.Envelope, error) {
			return nil, err
		}
		return verifier.Verify(ctx, unknown, src, formats.ParseOptions{}, request)
	}
	payload, files, err := a.payload(ctx, format)
	if err != nil {
		return nil, err
	}
	opts, err := a.plan.Options(ctx, format)
	if err != nil {
		return nil, err
	}
	return verifier.Verify(ctx, format.Parser(files), src, formats.ParseOptions{Payload: payload, Password: opts.PDF.Password}, request)
}

// verifier returns the job's one snapshot of its trust file, and notes it for the log.
func (a *attempt) verifier() (*trust.Verifier, trust.Request) {
	policy := a.trust[a.plan.Trust].Load()
	a.result.TrustDigest = policy.Digest()
	return &trust.Verifier{Policy: policy, State: a.trustState(a.plan.Trust)},
		trust.Request{Purpose: a.job.Purpose, Tenant: a.job.Tenant, Environment: a.config.Environment}
}
