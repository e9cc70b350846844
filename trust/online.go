package trust

import (
	"context"
	"crypto/x509"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/netguard"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/revocation"
)

// WithOnlineStatus returns a policy that asks OCSP responders and CRL servers about each certificate
// for which a document carries no answer. It asks only once a signer has been found on the allowlist.
// The addresses come from certificates, so they must be public unless their hosts are given here.
func (p *Policy) WithOnlineStatus(allowHosts ...string) *Policy {
	wider := p.clone()
	wider.online = newCollector(allowHosts)
	wider.digest = extend(wider.digest, "online", nil)
	return wider
}

func newCollector(allowHosts []string) *revocation.Collector {
	guard := netguard.Guard{AllowHosts: allowHosts, MaxRedirects: 3, MaxBytes: revocation.DefaultMaxCRL}
	return &revocation.Collector{Client: guard.Client()}
}

// askOnline returns a chain, completed if need be, and data with an answer for each of its links.
// Where a certificate can have no answer, the report says so and the signature stands.
func (in *statusCheck) askOnline(ctx context.Context, chain []*x509.Certificate, data formats.ValidationData) ([]*x509.Certificate, formats.ValidationData, error) {
	collector := in.Policy.online
	if len(chain) == 1 && !certs.SelfIssued(chain[0]) && !in.forTime {
		var err error
		chain, err = collector.Chain(ctx, chain[0], data.Certificates)
		if len(chain) == 1 {
			return chain, data, in.unanswered(chain[0], err)
		}
	}
	for i, issuer := range chain[1:] {
		cert := chain[i]
		if fault.CodeOf(revocation.Check(cert, issuer, data, in.used)) != fault.RevocationUnknown {
			continue
		}
		answer, err := collector.Status(ctx, cert, issuer)
		if err != nil {
			if err := in.unanswered(cert, err); err != nil {
				return chain, data, err
			}
			continue
		}
		data.Certificates = slices.Concat(data.Certificates, answer.Certificates)
		data.OCSP = slices.Concat(data.OCSP, answer.OCSP)
		data.CRLs = slices.Concat(data.CRLs, answer.CRLs)
	}
	return chain, data, nil
}

// unanswered decides what a failure to learn a certificate's status means. An issuer need not
// answer for an expired certificate, or for one that names no address.
func (in *statusCheck) unanswered(cert *x509.Certificate, failure error) error {
	namesAddress := len(cert.OCSPServer)+len(cert.CRLDistributionPoints) > 0
	if in.forTime {
		return nil // as offline, only a known revocation counts against a timestamp authority
	}
	if namesAddress && !in.req.At.After(cert.NotAfter) {
		return failure
	}
	in.warnings = append(in.warnings, "not checked online: "+failure.Error())
	return nil
}
