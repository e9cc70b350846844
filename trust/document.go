package trust

import (
	"context"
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
	var signers []string // of the document itself, by their names on the allowlist
	unverified := false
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
		if !sig.Countersigns {
			signers = append(signers, signer.Subject)
		}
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
	case len(signers) == 0:
		return j.existence(ctx, stamps)
	case unverified:
		j.report.doubt(fault.New(fault.SignerNotVerified, "the signature is intact, but no allowlist says whose it is").
			WithHint("enrol the signer; verify inspect prints the entry"))
		return nil
	}
	return j.rollback(ctx, signers)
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
