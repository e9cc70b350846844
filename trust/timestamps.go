package trust

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// clockSkew is how far another machine's clock may run ahead of ours.
const clockSkew = 5 * time.Minute

// proof is what a list of timestamps amounts to.
type proof struct {
	reports []TimestampReport
	time    time.Time // the earliest that the policy accepts; zero if none is
	proven  time.Time // the earliest of a trusted authority; it differs from time only under [AllowAny]
	doubt   error     // why some timestamp proves nothing
	skipped []string  // what could not be checked, in words
	damage  error     // a timestamp is broken, which is worse than proving nothing
}

// timestamps validates a list.
//
// With strangers set, a token of an unknown authority is checked for damage too. That can
// only ever reject, and callers wait with it until they know the document's signer.
func (v *validation) timestamps(ctx context.Context, stamps []formats.Timestamp, roots []*x509.Certificate, strangers bool) (proof, error) {
	p, err := v.newestToOldest(ctx, stamps, roots, strangers)
	if err != nil || !v.Policy.allowsAny {
		p.proven = p.time
		return p, err
	}
	// This policy has taken every authority at its word. A second pass finds those that are
	// really trusted, through roots or the trusted lists.
	strict := *v
	strict.Verifier = &Verifier{Policy: v.Policy.clone(), State: v.State}
	strict.Policy.allowsAny = false
	trusted, err := strict.newestToOldest(ctx, stamps, roots, false)
	p.proven = trusted.time
	for i := range p.reports {
		p.reports[i].Trusted = p.reports[i].Trusted && trusted.reports[i].Trusted
	}
	return p, err
}

// newestToOldest goes in that order because an authority must be valid and not revoked now, or
// when a later archive timestamp sealed its token (RFC 4998 §5.3).
func (v *validation) newestToOldest(ctx context.Context, stamps []formats.Timestamp, roots []*x509.Certificate, strangers bool) (proof, error) {
	p := proof{reports: make([]TimestampReport, len(stamps))}
	sealed := v.req.At
	for i := range slices.Backward(stamps) {
		stamp, r := &stamps[i], &p.reports[i]
		*r = TimestampReport{Name: stamp.Name, Time: stamp.ClaimedTime.UTC(), Covers: stamp.Covers, Archival: stamp.Archival}
		if stamp.Certificate != nil {
			r.Subject = subject(stamp.Certificate)
		}
		err := v.timestamp(ctx, &stamp.Signature, roots, sealed, strangers, r)
		if r.Intact == nil && strangers && !isOutage(err) {
			err = p.checkImprint(ctx, stamp, r, err)
		}
		if isOutage(err) {
			return p, err
		}
		r.Problem = problem(err)
		if p.doubt == nil {
			p.doubt = err
		}
		if r.Code == fault.InvalidTimestamp {
			p.damage = err
		}
		if err != nil {
			continue
		}
		r.Trusted = true
		if p.time.IsZero() || stamp.ClaimedTime.Before(p.time) {
			p.time = stamp.ClaimedTime
		}
		if stamp.Archival && stamp.ClaimedTime.Before(sealed) {
			sealed = stamp.ClaimedTime
		}
	}
	return p, nil
}

// checkImprint does what can still be done for a token whose signature could not be checked, for
// the given reason. It returns the damage that it finds, or else that reason.
func (p *proof) checkImprint(ctx context.Context, stamp *formats.Timestamp, r *TimestampReport, reason error) error {
	if fault.CodeOf(reason) == fault.InvalidTimestamp {
		return reason
	}
	skipped := "the imprint and signature"
	if stamp.CheckImprint != nil {
		err := stamp.CheckImprint(ctx)
		if err == nil {
			skipped = "the signature"
		} else if err := damaged(err); isOutage(err) {
			return err
		} else if fault.CodeOf(err) == fault.InvalidTimestamp {
			r.Intact = new(false)
			return err
		}
	}
	p.skipped = append(p.skipped, fmt.Sprintf("%s of the timestamp of %s", skipped, date(stamp.ClaimedTime)))
	return reason
}

func (v *validation) timestamp(ctx context.Context, stamp *formats.Signature, roots []*x509.Certificate, sealed time.Time, strangers bool, r *TimestampReport) error {
	if stamp.Err != nil {
		return damaged(fault.Or(fault.InvalidTimestamp, stamp.Err))
	}
	if stamp.Certificate == nil {
		return fault.New(fault.UnknownSigner, "the timestamp comes without its authority's certificate")
	}
	q := Query{v.req, v.envelope, stamp}
	chains, err := v.Policy.timestampChains(ctx, q, roots)
	if err != nil {
		return err
	}
	qualification, listed, err := v.qualifyTimestamp(ctx, q)
	if err != nil {
		return err
	}
	chains = append(listed, chains...)
	var refusal error = fault.New(fault.UnknownSigner, "timestamp authority %q is not trusted", called(stamp.Certificate)).
		WithHint("name its root with --tsa, or under timestamp_authorities in the trust file")
	if len(chains) == 0 && !strangers {
		return refusal
	}
	// A policy's list of algorithms binds signers. An authority chooses its own.
	if err := checkAlgorithm(signing.All(), stamp.Algorithm, stamp.Certificate.PublicKey); err != nil {
		return err
	}
	byLists := false
	for i, chain := range chains {
		byLists = i < len(listed)
		refusal = v.admitAuthority(ctx, q, chain, sealed, byLists)
		if refusal == nil || isOutage(refusal) {
			break
		}
	}
	r.Intact, err = check(ctx, stamp, stamp.Certificate.PublicKey)
	if err != nil {
		return damaged(err)
	}
	if certs.OnlyStampsTime(stamp.Certificate) && certs.ValidAt(stamp.Certificate, stamp.ClaimedTime) && fault.CodeOf(refusal) != fault.CertificateRevoked {
		r.Qualification = qualification
	}
	if refusal == nil && !byLists && len(v.Policy.tsas) == 0 && v.Policy.ownIssuers != nil {
		v.report.warn("a timestamp authority was trusted because it is under the pinned signer's own issuer")
	}
	return refusal
}

// damaged files a timestamp's failure under one code, unless the token merely cannot be
// checked: RFC 3161 lets it come without its authority's certificate.
func damaged(err error) error {
	uncheckable := []fault.Code{fault.UnknownSigner, fault.DisallowedAlgorithm, fault.UnsupportedDocument, fault.SourceNotFound, fault.TooLarge}
	if isOutage(err) || slices.Contains(uncheckable, fault.CodeOf(err)) {
		return err
	}
	return fault.New(fault.InvalidTimestamp, "a timestamp is damaged or covers something else: %w", err).
		WithHint("the document or its timestamp was changed; ask the sender for the original")
}

// admitAuthority checks a timestamp authority's chain. listed says that it ends in a trusted list.
func (v *validation) admitAuthority(ctx context.Context, q Query, chain []*x509.Certificate, sealed time.Time, listed bool) error {
	cert, attested := chain[0], q.Signature.ClaimedTime
	if !certs.OnlyStampsTime(cert) {
		return fault.New(fault.UntrustedSigner, "certificate %q is not a timestamp authority's: it needs timeStamping as its one, critical, extended key usage", called(cert))
	}
	if attested.IsZero() || attested.After(sealed.Add(clockSkew)) {
		return fault.New(fault.UntrustedSigner, "the timestamp is dated %s, which is after %s", date(attested), date(sealed))
	}
	if _, err := v.checkStatus(ctx, q, chain, sealed, true); err != nil {
		return err
	}
	if err := checkValidity(attested, chain); err != nil || v.req.Claimed {
		return err
	}
	err := checkValidity(sealed, chain)
	if err != nil && listed && len(chain) == 1 {
		// A supervisor lists this very key with its history, and that record does not expire.
		v.report.warn(fmt.Sprintf("the certificate of timestamp authority %q has expired, and only its trusted list vouches for it", called(cert)))
		return nil
	}
	if err != nil {
		return fmt.Errorf("no archive timestamp renewed this one in time: %w", err)
	}
	return nil
}

// barsTimestamps reports whether a certificate is confined to other uses, as an authority is
// that a public root has certified for one company's mail or servers.
func barsTimestamps(cert *x509.Certificate) bool {
	return len(cert.ExtKeyUsage)+len(cert.UnknownExtKeyUsage) > 0 && cert.IsCA &&
		!slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageTimeStamping) && !slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageAny)
}

// timestampChains returns the ways from a token's certificate to a trusted one.
func (p *Policy) timestampChains(ctx context.Context, q Query, roots []*x509.Certificate) ([][]*x509.Certificate, error) {
	if p.allowsAny {
		return [][]*x509.Certificate{{q.Signature.Certificate}}, nil
	}
	if len(roots) == 0 && len(p.modules) == 0 {
		return nil, nil
	}
	paths, err := p.paths(ctx, q.Signature.Certificate, q.certificates())
	if err != nil {
		return nil, err
	}
	var chains [][]*x509.Certificate
	for _, path := range paths {
		for i, cert := range path {
			anchored := slices.ContainsFunc(roots, cert.Equal)
			if !anchored && i > 0 {
				anchored, err = p.anchored(ctx, cert, true)
				if err != nil {
					return nil, err
				}
			}
			if anchored && checkConstraints(path[:i+1]) == nil && !slices.ContainsFunc(path[:i], barsTimestamps) {
				chains = append(chains, path[:i+1])
				break
			}
		}
	}
	return chains, nil
}
