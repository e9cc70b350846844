package certs

import (
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
)

// advisedRSABits is the least that ETSI TS 119 312 V2.1.1 §8.4 allows in a new certificate after 2026.
const advisedRSABits = 3000

// SigningChain returns the chain under which a key should sign at a time, from certificates in
// any order. It is [SigningChains] followed by [ChooseChain].
func SigningChain(key crypto.PublicKey, pool []*x509.Certificate, now time.Time) ([]*x509.Certificate, error) {
	chains, err := SigningChains(key, pool)
	if err != nil {
		return nil, err
	}
	i, err := ChooseChain(chains, now)
	if err != nil {
		return nil, err
	}
	return chains[i], nil
}

// SigningChains returns a [Chain] for each certificate under which a key may sign, whatever its
// validity period. One that is left out here is not used even after the others have expired.
func SigningChains(key crypto.PublicKey, pool []*x509.Certificate) ([][]*x509.Certificate, error) {
	var chains [][]*x509.Certificate
	var unfit *x509.Certificate
	for i, cert := range pool {
		switch {
		case !HasKey(cert, key) || slices.ContainsFunc(pool[:i], cert.Equal):
		case MaySign(cert) && !isAttestation(cert):
			chains = append(chains, Chain(cert, pool))
		default:
			unfit = cert
		}
	}
	switch {
	case len(chains) > 0:
	case unfit == nil:
		return nil, fault.New(fault.CertificateMismatch, "no certificate is for this key").
			WithHint("name the certificate that was issued for this key, or store it with: worker token import-cert")
	case isAttestation(unfit):
		return nil, fault.New(fault.CertificateMismatch, "certificate %q only attests that the key is in a device", unfit.Subject).
			WithHint("have a certificate authority certify the key for signing")
	default:
		return nil, fault.New(fault.CertificateMismatch, "the key usage of certificate %q does not allow signing", unfit.Subject).
			WithHint("use a certificate with digitalSignature or nonRepudiation; recipients reject any other")
	}
	// A placeholder that a token made for its key gives way to a certificate that an authority
	// issued. Then one that is silent on key usage gives way to one that was issued for signing.
	chains = preferring(chains, func(leaf *x509.Certificate) bool { return !SelfIssued(leaf) })
	return preferring(chains, func(leaf *x509.Certificate) bool { return leaf.KeyUsage != 0 }), nil
}

// preferring returns the chains whose leaf is preferred, with their renewals; or all, if none is.
func preferring(chains [][]*x509.Certificate, preferred func(leaf *x509.Certificate) bool) [][]*x509.Certificate {
	kept := slices.DeleteFunc(slices.Clone(chains), func(chain []*x509.Certificate) bool {
		return !slices.ContainsFunc(chains, func(other []*x509.Certificate) bool { return preferred(other[0]) && sameIdentity(chain, other) })
	})
	if len(kept) == 0 {
		return chains
	}
	return kept
}

// MaySign reports whether a certificate's key usage allows signatures on documents (RFC 5280 §4.2.1.3).
func MaySign(cert *x509.Certificate) bool {
	return cert.KeyUsage == 0 || cert.KeyUsage&(x509.KeyUsageDigitalSignature|x509.KeyUsageContentCommitment) != 0
}

// isAttestation recognizes the certificate that a YubiKey shows for each key that it has made.
func isAttestation(cert *x509.Certificate) bool {
	return strings.HasPrefix(cert.Subject.CommonName, "YubiKey PIV Attestation")
}

// sameIdentity reports whether one chain could be the other's renewal: it has the same subject,
// from the same issuer or under the same root.
func sameIdentity(a, b []*x509.Certificate) bool {
	sameIssuer := SameName(a[0].RawIssuer, b[0].RawIssuer)
	sameRoot := SameName(a[len(a)-1].RawIssuer, b[len(b)-1].RawIssuer)
	return SameName(a[0].RawSubject, b[0].RawSubject) && (sameIssuer || sameRoot)
}

// Validity returns the period in which every certificate of a chain is valid.
func Validity(chain []*x509.Certificate) (from, until time.Time) {
	from = slices.MaxFunc(chain, func(a, b *x509.Certificate) int { return a.NotBefore.Compare(b.NotBefore) }).NotBefore
	until = slices.MinFunc(chain, func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }).NotAfter
	return from, until
}

// ChooseChain returns the index of the chain to sign under at a time: the one that is valid, or
// the latest of a certificate's valid renewals. Valid chains for different identities are an error.
// If none is valid, it returns the next to begin or else the last to end, for the caller to report.
func ChooseChain(chains [][]*x509.Certificate, now time.Time) (int, error) {
	valid, next, last := -1, -1, -1
	from := make([]time.Time, len(chains))
	until := make([]time.Time, len(chains))
	for i, chain := range chains {
		from[i], until[i] = Validity(chain)
		switch {
		case now.After(until[i]):
			if last < 0 || until[i].After(until[last]) {
				last = i
			}
		case now.Before(from[i]):
			if next < 0 || from[i].Before(from[next]) {
				next = i
			}
		case valid >= 0 && !sameIdentity(chain, chains[valid]):
			return 0, ambiguous(chains[valid][0], chain[0])
		case valid < 0 || issuedLater(chain[0], chains[valid][0]):
			valid = i
		}
	}
	switch {
	case valid >= 0:
		return valid, nil
	case next >= 0:
		return next, nil
	}
	return last, nil
}

func issuedLater(a, b *x509.Certificate) bool {
	if a.NotBefore.Equal(b.NotBefore) {
		return a.NotAfter.After(b.NotAfter)
	}
	return a.NotBefore.After(b.NotBefore)
}

func ambiguous(a, b *x509.Certificate) error {
	return fault.New(fault.CertificateMismatch, "the choice of certificate is ambiguous: both %q from %q and %q from %q are valid for this key",
		a.Subject, a.Issuer, b.Subject, b.Issuer).
		WithHint("put the one to sign under in a file with its issuers, and name that in the key's certificate setting, or with worker init --certificate")
}

// SigningWarnings returns the reasons why recipients may reject signatures made under a chain.
func SigningWarnings(chain []*x509.Certificate) (warnings []string) {
	leaf := chain[0]
	// A chain that has an issuer and stops short may lack only its root, which recipients have.
	if len(chain) == 1 && !SelfIssued(leaf) {
		warnings = append(warnings, fmt.Sprintf("the chain lacks its issuer %q; if that is an intermediate, recipients cannot build the chain, "+
			"so add it to the certificate file or store it with: worker token import-cert", leaf.Issuer))
	}
	if key, ok := leaf.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() < advisedRSABits {
		warnings = append(warnings, fmt.Sprintf("the RSA key has %d bits; ETSI TS 119 312 allows no new certificate under %d bits after 2026, "+
			"so make the next key rsa-3072 or p-256", key.N.BitLen(), advisedRSABits))
	}
	return warnings
}
