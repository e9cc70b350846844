package trust

import (
	"context"
	"crypto"
	"crypto/x509"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/signing"
)

// signature takes one signature through the pipeline. It fills in the report as
// it goes, and leaves there the step at which it stopped.
func (v *validation) signature(ctx context.Context, sig *formats.Signature, r *SignatureReport) (Identity, error) {
	r.Step = "parse"
	if sig.Err != nil {
		return Identity{}, fault.Or(fault.MalformedDocument, sig.Err)
	}

	r.Step = "allowlist"
	q := Query{v.req, v.envelope, sig}
	candidates, err := v.resolve(ctx, q)
	if err != nil {
		return Identity{}, err
	}
	v.known = true

	stamps, err := v.timestamps(ctx, sig.Timestamps, v.Policy.timeRoots(*sig), true)
	if err != nil {
		return Identity{}, err
	}
	others, err := v.timestamps(ctx, sig.OtherTimestamps, v.Policy.timeRoots(*sig), true)
	if err != nil {
		return Identity{}, err
	}
	r.Timestamps = append(stamps.reports, others.reports...)
	r.Unchecked = slices.Concat(r.Unchecked, stamps.skipped, others.skipped)
	r.ProvenTime = stamps.proven.UTC()
	existed := v.req.At // the signature is known to have existed by then
	if !stamps.time.IsZero() {
		existed = stamps.time
	}
	r.JudgedAt = existed.UTC()
	if v.req.Claimed && !sig.ClaimedTime.IsZero() {
		r.JudgedAt = r.ClaimedTime
	} else if v.req.Claimed {
		v.report.warn("a signature that claims no time was validated at its timestamp's, or else now")
	}

	signer, err := v.admitOne(ctx, q, candidates, existed, r)
	if err != nil {
		return signer, err
	}

	r.Step = "mathematics"
	r.Intact, err = check(ctx, sig, signer.Key)
	if err != nil {
		return signer, err
	}
	if stamps.damage != nil {
		return signer, stamps.damage
	}
	if others.damage != nil {
		return signer, others.damage
	}

	r.Step = "coverage"
	if sig.Coverage != nil {
		r.Changes, err = sig.Coverage(ctx)
		if err != nil {
			return signer, fault.Or(fault.MalformedDocument, err)
		}
	}
	r.Step = ""
	return signer, nil
}

func (v *validation) resolve(ctx context.Context, q Query) ([]Identity, error) {
	if v.Policy.allowlist != nil {
		if found, err := v.Policy.allowlist.Resolve(ctx, q); err != nil || len(found) > 0 {
			return found, fault.Or(fault.UnknownSigner, err)
		}
	}
	sig := q.Signature
	switch {
	case sig.Certificate != nil:
		return nil, fault.New(fault.UnknownSigner, "the signer, who claims to be %q, is not on the allowlist", called(sig.Certificate)).
			WithHint("if you know key %s to be theirs, enrol it; verify inspect prints the entry", signing.KeyID(sig.Certificate))
	case sig.Algorithm.Scheme() == 0:
		return nil, v.Policy.algorithms.Check(sig.Algorithm) // such as "none", which has no signer to look up
	}
	return nil, fault.New(fault.UnknownSigner, "the signature comes with no certificate, and the allowlist has no key for it").
		WithHint("pin the signer's certificate")
}

// admitOne returns the first candidate that is valid and authorized, or the first one's failure.
// There are several when a key is enrolled twice, or has two chains during a rotation.
func (v *validation) admitOne(ctx context.Context, q Query, candidates []Identity, existed time.Time, r *SignatureReport) (Identity, error) {
	var refusal error
	blank := *r
	for _, signer := range candidates {
		attempt := blank
		attempt.Subject, attempt.Basis = signer.Subject, signer.Basis
		err := v.admit(ctx, q, signer, existed, &attempt)
		if err == nil || isOutage(err) {
			*r = attempt
			return signer, err
		}
		if refusal == nil {
			*r, refusal = attempt, err
		}
	}
	return Identity{}, refusal
}

func (v *validation) admit(ctx context.Context, q Query, signer Identity, existed time.Time, r *SignatureReport) error {
	sig := q.Signature
	r.Step = "validity"
	if err := checkAlgorithm(v.Policy.algorithms, sig.Algorithm, signer.Key); err != nil {
		return err
	}
	// A claimed time never excuses a revocation: whoever stole the key can claim any.
	warnings, err := v.checkStatus(ctx, q, signer.Chain, existed, false)
	if fault.CodeOf(err) == fault.CertificateRevoked || isOutage(err) {
		return err
	}
	// An expired certificate explains a missing status, so it is reported first.
	if err := checkValidity(r.JudgedAt, append([]*x509.Certificate{sig.Certificate}, signer.Chain...)); err != nil {
		return err
	}
	if err != nil {
		return err
	}
	if !signer.Until.IsZero() && r.JudgedAt.After(signer.Until) {
		return fault.New(fault.CertificateExpired, "%q was enrolled until %s, and is validated at %s", signer.Subject, date(signer.Until), date(r.JudgedAt)).
			WithHint("if the signer confirms that the key is still in use, move \"until\" in its entry")
	}
	r.Warnings = append(warnings, signer.Warnings...)
	if !sig.Expires.IsZero() && v.req.At.After(sig.Expires) {
		return fault.New(fault.SignatureExpired, "the signature expired on %s", date(sig.Expires)).WithHint("ask the sender for a new one")
	}

	r.Step = "authorization"
	if err := checkDeclared(q); err != nil {
		return err
	}
	if err := v.qualifySigner(ctx, q, signer, existed, r); err != nil {
		return err
	}
	if signer.Permit != nil {
		if err := signer.Permit(q); err != nil {
			return fault.Or(fault.UntrustedSigner, err)
		}
	}
	if v.Authorize != nil {
		return fault.Or(fault.UntrustedSigner, v.Authorize(ctx, q, signer))
	}
	return nil
}

func checkAlgorithm(allowed signing.Allowlist, algorithm signing.Algorithm, key crypto.PublicKey) error {
	if err := allowed.Check(algorithm); err != nil {
		return err
	}
	if key == nil {
		return fault.New(fault.DisallowedAlgorithm, "the signer's key is of a type or on a curve that is not supported")
	}
	return algorithm.CheckKey(key)
}

func checkValidity(at time.Time, chain []*x509.Certificate) error {
	for _, cert := range chain {
		switch {
		case cert == nil:
		case at.After(cert.NotAfter):
			return fault.New(fault.CertificateExpired, "certificate %q expired on %s, and is validated at %s", called(cert), date(cert.NotAfter), date(at)).
				WithHint("an earlier time counts if a timestamp proves it and its authority is trusted (--tsa); if the certificate was renewed, enrol the new one")
		case at.Before(cert.NotBefore):
			return fault.New(fault.CertificateNotYetValid, "certificate %q is valid from %s, and is validated at %s", called(cert), date(cert.NotBefore), date(at)).
				WithHint("check this machine's clock, and the time that was asked for")
		}
	}
	return nil
}

// check does the cryptographic check. The result is nil if it could not be done.
func check(ctx context.Context, sig *formats.Signature, key crypto.PublicKey) (intact *bool, err error) {
	err = fault.Or(fault.InvalidSignature, sig.Check(ctx, key))
	switch fault.CodeOf(err) {
	case fault.DisallowedAlgorithm, fault.UnsupportedDocument, fault.TooLarge, fault.SourceNotFound, fault.InvalidRequest:
		return nil, err
	}
	return new(err == nil), err
}

func date(t time.Time) string { return t.UTC().Format(time.RFC3339) }
