package revocation

import (
	"crypto/x509"
	"slices"

	"github.com/signmill/signmill/internal/pki/certs"
)

// anchorsFor returns the trust anchors that may end the chain of a certificate.
func (c *Collector) anchorsFor(leaf *x509.Certificate) []*x509.Certificate {
	if slices.Contains(leaf.ExtKeyUsage, x509.ExtKeyUsageTimeStamping) {
		return slices.Concat(c.Anchors, c.TimestampAnchors)
	}
	return c.Anchors
}

// endsChain reports whether cert is a root or a trust anchor, and so needs no status
// (RFC 5280 §6.1). A file of anchors often holds a whole chain. Collection then goes on to its top
// wherever a status is published, so that the data also serves a recipient who trusts only the root.
func endsChain(cert *x509.Certificate, anchors []*x509.Certificate) bool {
	if certs.SelfIssued(cert) {
		return true
	}
	if !slices.ContainsFunc(anchors, cert.Equal) {
		return false
	}
	publishesStatus := len(webURLs(cert.OCSPServer))+len(webURLs(cert.CRLDistributionPoints)) > 0
	return !publishesStatus || certs.Issuer(cert, anchors) == nil
}
