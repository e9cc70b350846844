package trust

import (
	"context"
	"fmt"
	"net/url"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

// judgement is one document on its way through the pipeline.
type judgement struct {
	*Verifier
	envelope *formats.Envelope
	req      Request
	report   *Report
	known    bool // some signer was found on the allowlist
}

// document returns the first reason to reject. Every signature is judged even so, for the report.
func (j *judgement) document(ctx context.Context) error {
	var refusal error
	signed, unverified := false, false
	for i := range j.envelope.Signatures {
		sig := &j.envelope.Signatures[i]
		report := describe(sig)
		signer, err := j.signature(ctx, sig, &report)
		if isOutage(err) {
			return err
		}
		report.Problem = problem(err)
		j.report.Signatures = append(j.report.Signatures, report)
		if sig.Countersigns && report.Code == fault.UnknownSigner {
			// Anyone can add one, and it says nothing of the document.
			j.report.warn("a countersignature by an unknown signer was ignored")
			continue
		}
		signed = signed || !sig.Countersigns
		unverified = unverified || signer.Unverified
		if refusal == nil {
			refusal = err
		}
	}

	stamps, err := j.timestamps(ctx, j.envelope.Timestamps, j.Policy.timeRoots(j.envelope.Signatures...), j.known || j.Policy.allowsAny)
	if err != nil {
		return err
	}
	j.report.Timestamps = stamps.reports
	j.report.Unchecked = slices.Concat(j.envelope.Unchecked, stamps.skipped)
	switch {
	case refusal != nil:
		return refusal
	case stamps.damage != nil:
		return stamps.damage
	case !signed:
		return j.existence(ctx, stamps)
	case unverified:
		j.report.doubt(fault.New(fault.SignerNotVerified, "the signature is intact, but no allowlist says whose it is").
			WithHint("enrol the signer; verify inspect prints the entry"))
		return nil
	}
	return j.rollback(ctx)
}

// existence judges a document that has timestamps at most.
func (j *judgement) existence(ctx context.Context, stamps proof) error {
	unsigned := fault.New(fault.NoSignature, "the document is not signed").WithHint("ask the sender for the signed file")
	if len(stamps.reports) == 0 {
		return unsigned
	}
	// In an evidence record each covers only the one before it, so none may be in doubt.
	if stamps.doubt != nil {
		return stamps.doubt
	}
	for i := range j.envelope.Timestamps {
		if coverage := j.envelope.Timestamps[i].Coverage; coverage != nil {
			if _, err := coverage(ctx); err != nil {
				return fault.Or(fault.MalformedDocument, err)
			}
		}
	}
	j.report.warn("timestamps prove when the document existed, and not who wrote it")
	switch {
	case j.Policy.allowsAny:
		j.report.doubt(fault.New(fault.SignerNotVerified, "the timestamps are intact, but no allowlist says whose they are"))
	case j.Policy.allowlist != nil && j.envelope.Format != formats.EvidenceRecord:
		// Anyone can buy a timestamp for a forgery, so it never stands in for an expected
		// signature. An evidence record is not meant to hold one.
		j.report.doubt(fault.New(fault.NoSignature, "the document is timestamped, but nobody signed it").
			WithHint("to ask only when it existed, name timestamp authorities and no signers"))
	}
	return nil
}

// rollback comes last, so that only an accepted version is remembered.
func (j *judgement) rollback(ctx context.Context) error {
	a := j.envelope.Artifact
	if a.Series == "" {
		return nil
	}
	highest, err := j.advance(ctx, a.Version, "pack", a.Tenant, a.Environment, a.Series)
	if err == nil && highest > a.Version {
		return fault.New(fault.RolledBack, "this is version %d of %q, and version %d was already accepted", a.Version, a.Series, highest).
			WithHint("use the newer version, or have the publisher issue this content under a higher number")
	}
	return err
}

func (j *judgement) advance(ctx context.Context, version int64, kind string, names ...string) (int64, error) {
	if j.State == nil {
		j.report.warn("no state is kept, so a rollback would go unnoticed")
		return version, nil
	}
	key := kind
	for _, name := range names {
		key += "/" + url.PathEscape(name)
	}
	highest, err := j.State.Advance(ctx, key, version)
	if err != nil {
		return 0, fmt.Errorf("rollback state: %w", err)
	}
	return highest, nil
}
