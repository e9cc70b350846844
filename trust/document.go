package trust

import (
	"context"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

// validation is one document on its way through the pipeline.
type validation struct {
	*Verifier
	envelope *formats.Envelope
	req      Request
	report   *Report
	known    bool // some signer was found on the allowlist
}

// document returns the first reason to reject. Every signature is validated even so, for the report.
func (v *validation) document(ctx context.Context) error {
	var refusal error
	var signers []string // of the document itself, by their names on the allowlist
	unverified := false
	for i := range v.envelope.Signatures {
		sig := &v.envelope.Signatures[i]
		report := describe(sig)
		signer, err := v.signature(ctx, sig, &report)
		if isOutage(err) {
			return err
		}
		report.Problem = problem(err)
		if err != nil {
			report.Qualification = ""
		}
		v.report.Signatures = append(v.report.Signatures, report)
		if sig.Countersigns && report.Code == fault.UnknownSigner {
			// Anyone can add one, and it says nothing of the document.
			v.report.warn("a countersignature by an unknown signer was ignored")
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

	v.warnOfSkippedLists(v.envelope.Signatures)

	stamps, err := v.timestamps(ctx, v.envelope.Timestamps, v.Policy.timeRoots(v.envelope.Signatures...), v.known || v.Policy.allowsAny)
	if err != nil {
		return err
	}
	v.report.Timestamps = stamps.reports
	v.report.Unchecked = slices.Concat(v.envelope.Unchecked, stamps.skipped)
	switch {
	case refusal != nil:
		return refusal
	case stamps.damage != nil:
		return stamps.damage
	case len(signers) == 0:
		return v.existence(ctx, stamps)
	case unverified:
		v.report.doubt(fault.New(fault.SignerNotVerified, "the signature is intact, but no allowlist says whose it is").
			WithHint("enrol the signer; verify inspect prints the entry"))
		return nil
	}
	return v.rollback(ctx, signers)
}

// existence validates a document that has timestamps at most.
func (v *validation) existence(ctx context.Context, stamps proof) error {
	unsigned := fault.New(fault.NoSignature, "the document is not signed").WithHint("ask the sender for the signed file")
	if len(stamps.reports) == 0 {
		return unsigned
	}
	// In an evidence record each covers only the one before it, so none may be in doubt.
	if stamps.doubt != nil {
		return stamps.doubt
	}
	for i := range v.envelope.Timestamps {
		if coverage := v.envelope.Timestamps[i].Coverage; coverage != nil {
			if _, err := coverage(ctx); err != nil {
				return fault.Or(fault.MalformedDocument, err)
			}
		}
	}
	v.report.warn("timestamps prove when the document existed, and not who wrote it")
	switch {
	case v.Policy.allowsAny:
		v.report.doubt(fault.New(fault.SignerNotVerified, "the timestamps are intact, but no allowlist says whose they are"))
	case v.Policy.allowlist != nil && v.envelope.Format != formats.EvidenceRecord:
		// Anyone can request a timestamp for a forgery, so it never stands in for an expected
		// signature. An evidence record is not meant to hold one.
		v.report.doubt(fault.New(fault.NoSignature, "the document is timestamped, but nobody signed it").
			WithHint("to ask only when it existed, name timestamp authorities and no signers"))
	}
	return nil
}
