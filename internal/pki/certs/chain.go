package certs

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
)

const (
	// MaxChain is the most certificates in a chain.
	MaxChain = 12
	// maxCandidates bounds the signature checks that many issuers of one name can cause.
	maxCandidates = 16
)

// CheckIssued reports whether issuer is named by cert, may sign certificates, and signed this
// one with an allowed algorithm. Validity periods and path constraints are the caller's.
func CheckIssued(cert, issuer *x509.Certificate) error {
	if !SameName(cert.RawIssuer, issuer.RawSubject) {
		return fault.New(fault.UntrustedSigner, "certificate %q names %q as its issuer, not %q", cert.Subject, cert.Issuer, issuer.Subject)
	}
	// A version 1 root has no extension in which to say that it is an authority.
	authority := issuer.IsCA || issuer.Version < 3 && SelfIssued(issuer)
	if !authority || issuer.KeyUsage != 0 && issuer.KeyUsage&x509.KeyUsageCertSign == 0 {
		return fault.New(fault.UntrustedSigner, "certificate %q may not issue certificates", issuer.Subject)
	}
	if err := CheckSigned(cert.Raw, issuer); err != nil {
		return fmt.Errorf("the signature of %q on certificate %q: %w", issuer.Subject, cert.Subject, err)
	}
	return nil
}

// SelfIssued reports whether cert names itself as its issuer, as a root does. A root is trusted
// for where it is kept, so its own signature is not checked.
func SelfIssued(cert *x509.Certificate) bool {
	return SameName(cert.RawIssuer, cert.RawSubject) && keyIDsFit(cert, cert)
}

func keyIDsFit(cert, issuer *x509.Certificate) bool {
	return len(cert.AuthorityKeyId) == 0 || len(issuer.SubjectKeyId) == 0 || bytes.Equal(cert.AuthorityKeyId, issuer.SubjectKeyId)
}

// Issuer returns the certificate in pool that passes [CheckIssued] for cert, or nil. Among
// several it prefers one that is valid now, then a root, then the one that lasts longest.
func Issuer(cert *x509.Certificate, pool []*x509.Certificate) *x509.Certificate {
	var candidates []*x509.Certificate
	for _, c := range pool {
		if len(candidates) < maxCandidates && keyIDsFit(cert, c) && SameName(cert.RawIssuer, c.RawSubject) && !slices.ContainsFunc(candidates, c.Equal) {
			candidates = append(candidates, c)
		}
	}
	slices.SortStableFunc(candidates, bestFirst)
	for _, c := range candidates {
		if CheckIssued(cert, c) == nil {
			return c
		}
	}
	return nil
}

func bestFirst(a, b *x509.Certificate) int {
	now := time.Now()
	rank := func(c *x509.Certificate) (n int) {
		if ValidAt(c, now) {
			n += 2
		}
		if SelfIssued(c) {
			n++
		}
		return n
	}
	if difference := rank(b) - rank(a); difference != 0 {
		return difference
	}
	return b.NotAfter.Compare(a.NotAfter)
}

// ValidAt reports whether t lies in the certificate's validity period.
func ValidAt(cert *x509.Certificate, t time.Time) bool {
	return !t.Before(cert.NotBefore) && !t.After(cert.NotAfter)
}

// Chain returns leaf and its issuers, as far towards a root as pool reaches.
func Chain(leaf *x509.Certificate, pool []*x509.Certificate) []*x509.Certificate {
	chain := []*x509.Certificate{leaf}
	for cert := leaf; !SelfIssued(cert) && len(chain) < MaxChain; {
		cert = Issuer(cert, pool)
		if cert == nil || slices.ContainsFunc(chain, cert.Equal) {
			break
		}
		chain = append(chain, cert)
	}
	return chain
}

// Order returns the [Chain] of key's certificate from certificates in any order, leaving out
// repeats and unrelated ones. It chooses as [SigningChain] does, but also accepts a key that has
// no certificate for signing documents, such as a certificate authority's.
func Order(key crypto.PublicKey, pool []*x509.Certificate) ([]*x509.Certificate, error) {
	leaves := slices.DeleteFunc(slices.Clone(pool), func(c *x509.Certificate) bool { return !HasKey(c, key) })
	if len(leaves) == 0 {
		return nil, fault.New(fault.CertificateMismatch, "none of the %d certificates is for this key", len(pool)).
			WithHint("name the certificate that was issued for this key")
	}
	if _, err := SigningChains(key, pool); err == nil && !leaves[0].IsCA {
		return SigningChain(key, pool, time.Now())
	}
	// A placeholder that a token made for the key must not hide the certificate that a CA issued.
	if issued := slices.DeleteFunc(slices.Clone(leaves), SelfIssued); len(issued) > 0 && !leaves[0].IsCA {
		leaves = issued
	}
	return Chain(slices.MinFunc(leaves, bestFirst), pool), nil
}
