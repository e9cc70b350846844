// Package trust answers one question: did someone whom I allow sign exactly this?
//
// Start with a [Policy], from [Load] or [Pin], put it in a [Verifier], and call
// [Verifier.Verify] with a format's Parse function.
//
// Every format and every trust model shares one pipeline: parse, allowlist, algorithm and
// validity, authorization, the cryptographic check, coverage. A model is only a source of answers, an
// [Allowlist], and can skip no step. The pipeline uses the network only if the policy asks for
// revocation status online.
package trust

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

// Verifier validates documents. It is safe for concurrent use if its fields are.
type Verifier struct {
	Policy *Policy // required

	// State remembers the newest revocation list and pack version. Without it a rollback
	// goes unnoticed, and reports warn of that.
	State State

	// Authorize, if set, has the last word before the cryptographic check, so a call does not mean
	// that the signature is genuine. An error without a code becomes fault.UntrustedSigner.
	Authorize func(ctx context.Context, q Query, signer Identity) error
}

// Request says what a document is wanted for. The zero value validates it now, for no purpose
// in particular: an allowlist entry that is limited in some respect then does not apply.
type Request struct {
	Purpose     string // a word of the deployment's choosing, such as "invoices"
	Tenant      string
	Environment string
	Peer        string // whom the document is expected from; selects pinned trust assertions

	At      time.Time // stands in for the present
	Claimed bool      // validate each certificate at its signature's claimed time, which nothing proves
}

// Verify parses a document and validates it. A document that cannot be read gets a rejected
// report. An error means that there is no verdict, as when src or the state is out of reach.
//
// A signature that comes with no certificate, such as a raw one, is tried with each certificate
// that the policy pins, unless opts names one.
func (v *Verifier) Verify(ctx context.Context, parse formats.ParseFunc, src formats.Source, opts formats.ParseOptions, req Request) (*Report, error) {
	if v.Policy != nil && v.Policy.model != nil {
		report, err := v.attempt(ctx, v.Policy.model.Parse, src, opts, req)
		if err == nil {
			report.Summary = v.Policy.model.Summary(report)
		}
		return report, err
	}
	best, err := v.attempt(ctx, parse, src, opts, req)
	if err != nil || opts.Certificate != nil || v.Policy == nil || !best.nameless() {
		return best, err
	}
	for _, opts.Certificate = range v.Policy.pinned {
		report, err := v.attempt(ctx, parse, src, opts, req)
		if err != nil || report.Verdict == Accepted {
			return report, err
		}
		if best.Code == fault.UnknownSigner || best.Code == fault.CertificateMismatch {
			best = report
		}
	}
	return best, nil
}

func (v *Verifier) attempt(ctx context.Context, parse formats.ParseFunc, src formats.Source, opts formats.ParseOptions, req Request) (*Report, error) {
	payload := &watched{Source: opts.Payload}
	if opts.Payload != nil {
		opts.Payload = payload
	}
	if v.Policy != nil {
		opts.Authorities = slices.Concat(opts.Authorities, v.Policy.tsas)
	}
	envelope, err := parse(ctx, src, opts)
	if err != nil {
		return reject(fault.Or(fault.MalformedDocument, err))
	}
	report, err := v.Judge(ctx, envelope, req)
	// A genuine signature that holds its own content must not lend its verdict to a file beside it.
	if err == nil && report.Verdict != Rejected && opts.Payload != nil && payload.Size() > 0 && !payload.read.Load() {
		report.Verdict, report.Problem = Rejected, problem(fault.New(fault.UnsignedContent, "the signature holds its own content, and says nothing of the payload").
			WithHint("verify it without a payload"))
	}
	return report, err
}

// watched notices whether a source is read at all.
type watched struct {
	formats.Source
	read atomic.Bool
}

func (w *watched) ReadAt(p []byte, offset int64) (int, error) {
	w.read.Store(true)
	return w.Source.ReadAt(p, offset)
}

// Judge is Verify for a document that is already parsed.
func (v *Verifier) Judge(ctx context.Context, envelope *formats.Envelope, req Request) (*Report, error) {
	if v.Policy == nil {
		return nil, fault.New(fault.InvalidConfig, "the verifier has no policy").WithHint("make one with trust.Load or trust.Pin")
	}
	if req.At.IsZero() {
		req.At = time.Now()
	}
	run := &validation{Verifier: v, envelope: envelope, req: req, report: &Report{
		Format: envelope.Format, Verdict: Accepted, Signatures: []SignatureReport{}, Policy: v.Policy.Digest(),
		Warnings: slices.Clone(v.Policy.warnings),
	}}
	if req.Claimed {
		run.report.warn("certificates were validated at the times that their signers claim, which nothing proves")
	}
	if err := run.document(ctx); err != nil {
		if isOutage(err) {
			return nil, err
		}
		run.report.Verdict, run.report.Problem = Rejected, problem(err)
	}
	return run.report, nil
}

// reject turns a failure to read a document into a rejected report. It returns the error
// instead if that says nothing about the document, as an outage does not.
func reject(err error) (*Report, error) {
	if isOutage(err) {
		return nil, err
	}
	return &Report{Verdict: Rejected, Problem: problem(err), Signatures: []SignatureReport{}}, nil
}

func isOutage(err error) bool {
	if err == nil {
		return false
	}
	switch code := fault.CodeOf(err); code {
	case fault.SourceChanged, fault.AccessDenied, fault.BucketNotFound:
		return true
	default:
		return code.Class() != fault.Permanent || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
	}
}
