package trust

import (
	"bytes"
	"context"
	"crypto/x509"
	"slices"

	"github.com/signmill/signmill/internal/pki/certs"
)

// maxLinkChecks bounds the search for chains, since the sender chooses the certificates.
const maxLinkChecks = 100

// paths returns each way up from leaf in which every certificate is signed by the next, as far
// as issuers can be found. It checks neither dates nor trust. x509.Verify cannot serve: it
// wants the time beforehand, and refuses the keys that package certs reads leniently.
func (p *Policy) paths(ctx context.Context, leaf *x509.Certificate, sent []*x509.Certificate) ([][]*x509.Certificate, error) {
	pool := slices.Concat(p.issuers, p.tsas, sent)
	budget := maxLinkChecks
	var paths [][]*x509.Certificate
	var climb func(path []*x509.Certificate) error
	climb = func(path []*x509.Certificate) error {
		top := path[len(path)-1]
		stored, err := p.storedIssuers(ctx, top)
		if err != nil {
			return err
		}
		before := len(paths)
		tried := slices.Clone(path)
		for _, issuer := range slices.Concat(stored, p.listedIssuers(top), pool) {
			if budget == 0 || len(path) == certs.MaxChain {
				break
			}
			if !certs.SameName(issuer.RawSubject, top.RawIssuer) || slices.ContainsFunc(tried, issuer.Equal) {
				continue
			}
			tried, budget = append(tried, issuer), budget-1
			if certs.CheckIssued(top, issuer) != nil {
				continue
			}
			if err := climb(append(slices.Clip(path), issuer)); err != nil {
				return err
			}
		}
		if len(paths) == before {
			paths = append(paths, path)
		}
		return nil
	}
	err := climb([]*x509.Certificate{leaf})
	return paths, err
}

func (p *Policy) listedIssuers(cert *x509.Certificate) []*x509.Certificate {
	if p.lists == nil {
		return nil
	}
	return p.lists.Issuers(cert)
}

// leaves returns, once each, the certificates that issued none of the others.
func leaves(all []*x509.Certificate) []*x509.Certificate {
	var ends []*x509.Certificate
	for _, cert := range all {
		issued := func(other *x509.Certificate) bool {
			return cert.IsCA && !bytes.Equal(other.RawSubjectPublicKeyInfo, cert.RawSubjectPublicKeyInfo) && certs.CheckIssued(other, cert) == nil
		}
		if !slices.ContainsFunc(all, issued) && !slices.ContainsFunc(ends, cert.Equal) {
			ends = append(ends, cert)
		}
	}
	return ends
}

// copiesOf returns the certificates with the same name and key as cert: itself and its renewals.
func copiesOf(cert *x509.Certificate, pool []*x509.Certificate) []*x509.Certificate {
	return slices.DeleteFunc(slices.Clone(pool), func(other *x509.Certificate) bool {
		return !certs.SameName(other.RawSubject, cert.RawSubject) || !certs.HasKey(other, cert.PublicKey)
	})
}
