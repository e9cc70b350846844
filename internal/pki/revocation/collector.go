package revocation

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
)

// longestReuse is how long an answer is used again, if it stays fresh that long. It keeps embedded
// data close to the signature's time, which validators look at, while a batch of any size costs a
// responder twelve requests an hour.
const longestReuse = 5 * time.Minute

// Collector is a formats.Collector that asks by OCSP first and then by CRL. It is safe for
// concurrent use, and must not be copied once used.
type Collector struct {
	// Client fetches URLs from untrusted certificates, so it should come from package netguard,
	// with a MaxBytes of at least MaxCRL and a few redirects.
	Client *http.Client
	// MaxCRL is the size in bytes of the largest CRL to fetch; [DefaultMaxCRL] if zero.
	MaxCRL int64
	// Anchors are trust anchors, at which a chain ends as it does at a root. TimestampAnchors end
	// only the chains of timestamp authorities.
	Anchors, TimestampAnchors []*x509.Certificate
	Now                       func() time.Time // time.Now if nil

	cache cache
}

func (c *Collector) now() time.Time { return clock(c.Now) }

func (c *Collector) maxCRL() int64 { return cmp.Or(c.MaxCRL, DefaultMaxCRL) }

// Collect returns the chain of cert up to a root or a trust anchor, with a good status for each
// link. It fails with fault.CertificateRevoked, with fault.RevocationUnavailable if asking again may
// help, and otherwise with fault.RevocationUnknown or fault.AddressBlocked.
func (c *Collector) Collect(ctx context.Context, cert *x509.Certificate, known []*x509.Certificate) (formats.ValidationData, error) {
	return c.CollectWithin(ctx, 0, cert, known)
}

// CollectWithin is Collect for a caller that would rather come back later than wait for a slow or
// silent server. It gives up on a fetch that has run for longer than patience, and the fetch goes on
// into the cache. It also takes a failure of a moment ago for an answer.
func (c *Collector) CollectWithin(ctx context.Context, patience time.Duration, cert *x509.Certificate, known []*x509.Certificate) (formats.ValidationData, error) {
	chain, err := c.chain(ctx, patience, cert, known)
	if err != nil {
		return formats.ValidationData{}, err
	}
	all := formats.ValidationData{Certificates: chain[:1:1]}
	for i, issuer := range chain[1:] {
		subject := chain[i]
		link, err := c.cached(ctx, cacheKey("status", subject.Raw, issuer.Raw), patience, func(ctx context.Context) (entry, error) {
			return c.status(ctx, subject, issuer, true)
		})
		if err != nil {
			return formats.ValidationData{}, err
		}
		add(&all, link.data)
		all.Certificates = append(all.Certificates, issuer)
	}
	return all, nil
}

// Status returns an authentic answer about cert for [Check] to read, even one that shows a
// revocation. It fails as [Collector.Collect] does if there is none.
func (c *Collector) Status(ctx context.Context, cert, issuer *x509.Certificate) (formats.ValidationData, error) {
	found, err := c.cached(ctx, cacheKey("answer", cert.Raw, issuer.Raw), 0, func(ctx context.Context) (entry, error) {
		e, err := c.status(ctx, cert, issuer, true)
		if fault.CodeOf(err) == fault.CertificateRevoked {
			return e, nil
		}
		return e, err
	})
	return found.data, err
}

// Chain returns cert and its issuers up to a root or a trust anchor. One that is not among known is
// fetched from the caIssuers address of the certificate below it (RFC 5280 §4.2.2.1). With an
// error, Chain returns the part that it did find.
func (c *Collector) Chain(ctx context.Context, cert *x509.Certificate, known []*x509.Certificate) ([]*x509.Certificate, error) {
	return c.chain(ctx, 0, cert, known)
}

func (c *Collector) chain(ctx context.Context, patience time.Duration, cert *x509.Certificate, known []*x509.Certificate) ([]*x509.Certificate, error) {
	anchors := c.anchorsFor(cert)
	chain := []*x509.Certificate{cert}
	for !endsChain(cert, anchors) {
		if len(chain) == certs.MaxChain {
			return chain, fault.New(fault.RevocationUnknown, "the chain of %q reaches no root in %d certificates", chain[0].Subject, certs.MaxChain)
		}
		// An anchor goes before any other copy of the same issuer, which would not end the chain.
		issuer := certs.Issuer(cert, anchors)
		if issuer == nil {
			var err error
			issuer, err = c.issuer(ctx, patience, cert, known)
			if err != nil {
				return chain, err
			}
		}
		chain = append(chain, issuer)
		cert = issuer
	}
	return chain, nil
}

func add(data *formats.ValidationData, more formats.ValidationData) {
	data.Certificates = append(data.Certificates, more.Certificates...)
	data.OCSP = append(data.OCSP, more.OCSP...)
	data.CRLs = append(data.CRLs, more.CRLs...)
}

// issuer finds the issuer of cert in pool, or else fetches it.
func (c *Collector) issuer(ctx context.Context, patience time.Duration, cert *x509.Certificate, pool []*x509.Certificate) (*x509.Certificate, error) {
	if issuer := certs.Issuer(cert, pool); issuer != nil {
		return issuer, nil
	}
	var tried attempts
	for _, url := range webURLs(cert.IssuingCertificateURL) {
		fetched, err := c.fetchIssuers(ctx, patience, url)
		if errors.Is(err, ErrPending) {
			return nil, err
		}
		if err != nil {
			tried.note(url, err)
			continue
		}
		if issuer := certs.Issuer(cert, fetched.data.Certificates); issuer != nil {
			return issuer, nil
		}
		pool = slices.Concat(pool, fetched.data.Certificates)
	}
	// If there is a certificate of the right name, say what is wrong with it.
	i := slices.IndexFunc(pool, func(c *x509.Certificate) bool { return certs.SameName(cert.RawIssuer, c.RawSubject) })
	if i >= 0 {
		if err := certs.CheckIssued(cert, pool[i]); err != nil {
			tried.reasons = append(tried.reasons, err.Error())
		}
	}
	return nil, tried.failure(fmt.Sprintf("the issuer of %q, %q, cannot be found", cert.Subject, cert.Issuer),
		"add the issuer's certificate, and those above it up to the root, to the chain; or list a trust anchor under revocation.trust_anchors")
}

// status returns the first answer about cert that is authentic and fresh, if it is a good one.
func (c *Collector) status(ctx context.Context, cert, issuer *x509.Certificate, askOCSP bool) (entry, error) {
	if exempt(cert) {
		return entry{until: cert.NotAfter}, nil
	}
	var tried attempts
	responders := webURLs(cert.OCSPServer)
	if !askOCSP {
		responders = nil
	}
	for i, url := range slices.Concat(responders, webURLs(cert.CRLDistributionPoints)) {
		fetch := c.fetchCRL
		if i < len(responders) {
			fetch = c.fetchOCSP
		}
		e, a, err := fetch(ctx, url, cert, issuer)
		if err == nil {
			err = c.accept(ctx, &e, a, cert, issuer)
		}
		switch {
		case err == nil || fault.CodeOf(err) == fault.CertificateRevoked:
			return e, err
		case errors.Is(err, errNotKnown): // a CRL would be silent about a certificate that was never issued
			return entry{}, fault.New(fault.RevocationUnknown, "the status of certificate %q is unknown: %s: %w", cert.Subject, url, err).
				WithHint("ask its issuer why; a new certificate can take some time to be known")
		}
		tried.note(url, err)
	}
	return entry{}, tried.failure(fmt.Sprintf("the status of certificate %q cannot be had", cert.Subject),
		"use a certificate whose issuer publishes its status over HTTP, or level B-T")
}

// accept validates a fetched answer, and adds its responder and that responder's own status to e.
func (c *Collector) accept(ctx context.Context, e *entry, a *answer, cert, issuer *x509.Certificate) error {
	if a.revoked { // even if the issuer's clock is ahead of ours
		return a.showsGood(cert, a.revokedAt)
	}
	if err := a.showsGood(cert, c.now()); err != nil {
		return err
	}
	if a.responder == nil {
		return nil
	}
	e.data.Certificates = append(e.data.Certificates, a.responder)
	if len(webURLs(a.responder.CRLDistributionPoints)) == 0 {
		return nil // RFC 6960 §4.2.2.2.1 leaves such a responder to local policy
	}
	own, err := c.status(ctx, a.responder, issuer, false)
	if err != nil {
		// The cause is not wrapped: a revoked responder must not read as a revoked signer.
		problem := errors.New("its responder: " + err.Error())
		if code := fault.CodeOf(err); code == fault.RevocationUnknown || code == fault.AddressBlocked {
			return permanent{problem}
		}
		return problem
	}
	add(&e.data, own.data)
	if own.until.Before(e.until) {
		e.until = own.until
	}
	return nil
}
