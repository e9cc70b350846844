package revocation

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
)

// defaultMaxAge keeps embedded data close to the signature's time, which validators look at,
// while a batch of any size costs a responder twelve requests an hour.
const defaultMaxAge = 5 * time.Minute

// Collector is a formats.Collector that asks by OCSP first and then by CRL. It is safe for
// concurrent use, and must not be copied once used.
type Collector struct {
	// Client fetches URLs from untrusted certificates, so it should come from package netguard,
	// with a MaxBytes of [MaxDownload] and a few redirects.
	Client *http.Client
	// MaxAge is how long an answer is used again, if it stays fresh that long; five minutes if zero.
	MaxAge time.Duration
	// Issuers complete chains that neither the document nor its URLs do.
	Issuers []*x509.Certificate
	Now     func() time.Time // time.Now if nil

	cache cache
}

// Collect returns the chain of cert up to a root, with a good status for each link. It fails with
// fault.CertificateRevoked, with fault.RevocationUnavailable if asking again may help, and
// otherwise with fault.RevocationUnknown or fault.AddressBlocked.
func (c *Collector) Collect(ctx context.Context, cert *x509.Certificate, known []*x509.Certificate) (formats.ValidationData, error) {
	var all formats.ValidationData
	pool := slices.Concat(c.Issuers, known)
	for range certs.MaxChain {
		all.Certificates = append(all.Certificates, cert)
		if certs.SelfIssued(cert) {
			return all, nil
		}
		issuer, err := c.issuer(ctx, cert, pool)
		if err != nil {
			return formats.ValidationData{}, err
		}
		link, err := c.cache.get(ctx, cacheKey("status", cert.Raw, issuer.Raw), clock(c.Now), func(ctx context.Context) (entry, error) {
			return c.status(ctx, cert, issuer, true)
		})
		if err != nil {
			return formats.ValidationData{}, err
		}
		add(&all, link.data)
		cert = issuer
	}
	return formats.ValidationData{}, fault.New(fault.RevocationUnknown, "the chain of %q reaches no root in %d certificates",
		all.Certificates[0].Subject, certs.MaxChain)
}

func add(data *formats.ValidationData, more formats.ValidationData) {
	data.Certificates = append(data.Certificates, more.Certificates...)
	data.OCSP, data.CRLs = append(data.OCSP, more.OCSP...), append(data.CRLs, more.CRLs...)
}

func (c *Collector) issuer(ctx context.Context, cert *x509.Certificate, pool []*x509.Certificate) (*x509.Certificate, error) {
	if issuer := certs.Issuer(cert, pool); issuer != nil {
		return issuer, nil
	}
	var tried attempts
	for _, url := range webURLs(cert.IssuingCertificateURL) {
		fetched, err := c.fetchIssuers(ctx, url)
		if err != nil {
			tried.note(url, err)
			continue
		}
		if issuer := certs.Issuer(cert, fetched.data.Certificates); issuer != nil {
			return issuer, nil
		}
		pool = slices.Concat(pool, fetched.data.Certificates)
	}
	if i := slices.IndexFunc(pool, func(c *x509.Certificate) bool { return certs.SameName(cert.RawIssuer, c.RawSubject) }); i >= 0 {
		if err := certs.CheckIssued(cert, pool[i]); err != nil {
			tried.reasons = append(tried.reasons, err.Error())
		}
	}
	return nil, tried.failure(fmt.Sprintf("the issuer of %q, %q, cannot be found", cert.Subject, cert.Issuer),
		"add the issuer's certificate, and those above it up to the root, to the chain")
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

// accept judges a fetched answer, and adds its responder and that responder's own status to e.
func (c *Collector) accept(ctx context.Context, e *entry, a *answer, cert, issuer *x509.Certificate) error {
	if a.revoked { // even if the issuer's clock is ahead of ours
		return a.judge(cert, a.revokedAt)
	}
	if err := a.judge(cert, clock(c.Now)); err != nil || a.responder == nil {
		return err
	}
	e.data.Certificates = append(e.data.Certificates, a.responder)
	if len(webURLs(a.responder.CRLDistributionPoints)) == 0 {
		return nil // RFC 6960 §4.2.2.2.1 leaves such a responder to local policy
	}
	own, err := c.status(ctx, a.responder, issuer, false)
	if err != nil {
		// The cause is not wrapped: a revoked responder must not read as a revoked signer.
		return errors.New("its responder: " + err.Error())
	}
	add(&e.data, own.data)
	if own.until.Before(e.until) {
		e.until = own.until
	}
	return nil
}

// attempts gathers why each source failed, and whether trying again could help.
type attempts struct {
	reasons         []string
	outage, blocked bool
}

func (t *attempts) note(url string, err error) {
	t.reasons = append(t.reasons, fmt.Sprintf("%.200q: %v", url, err))
	refusal, _ := errors.AsType[ocsp.ResponseError](err)
	switch code := fault.CodeOf(err); {
	case code == fault.AddressBlocked:
		t.blocked = true
	case code != fault.TooLarge && code != fault.DisallowedAlgorithm && !errors.Is(err, errExpired) && refusal.Status != ocsp.Unauthorized:
		t.outage = true
	}
}

func (t *attempts) failure(what, hint string) error {
	if len(t.reasons) == 0 {
		t.reasons = []string{"the certificate names no HTTP address that gives it"}
	}
	code := fault.RevocationUnknown
	switch {
	case t.outage:
		code, hint = fault.RevocationUnavailable, "jobs wait until the certificate authority answers; check that this machine can reach it"
	case t.blocked:
		code, hint = fault.AddressBlocked, "if the host is yours, allow it in the config"
	}
	return fault.New(code, "%s: %s", what, strings.Join(t.reasons, "; ")).WithHint("%s", hint)
}
