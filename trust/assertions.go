package trust

import (
	"context"
	"crypto/x509"

	"github.com/signmill/signmill/fault"
)

// Assertions are the trust assertions in a PKCS#11 module. Each method is one look-up that building
// a chain needs, and a purpose is a dotted OID.
// An implementation must be safe for concurrent use, and must return an error, never
// false, when the module does not answer.
type Assertions interface {
	// Pinned finds a pinned assertion by the certificate's whole DER, purpose and peer.
	Pinned(ctx context.Context, cert *x509.Certificate, purpose, peer string) (bool, error)

	// Issuers returns the stored certificates whose subject is cert's issuer.
	Issuers(ctx context.Context, cert *x509.Certificate) ([]*x509.Certificate, error)

	// Anchored finds an anchored assertion by the certificate's whole DER and purpose.
	Anchored(ctx context.Context, cert *x509.Certificate, purpose string) (bool, error)

	// Distrusted finds a distrusted assertion by issuer, serial number and purpose.
	Distrusted(ctx context.Context, cert *x509.Certificate, purpose string) (bool, error)
}

// Module names a PKCS#11 library in a trust file.
type Module struct {
	Path       string `yaml:"path"`
	SHA256     string `yaml:"sha256"`     // if set, the library must have this digest, in hex
	Parameters string `yaml:"parameters"` // for C_Initialize's reserved field, such as p11-kit's paths='…'
}

// The purposes that bear on documents.
const (
	codeSigning     = "1.3.6.1.5.5.7.3.3"
	emailProtection = "1.3.6.1.5.5.7.3.4"
	timeStamping    = "1.3.6.1.5.5.7.3.8"
)

// module is an open Module. Assertions for any purpose but its own are never looked at.
type module struct {
	Module  `yaml:",inline"`
	Purpose string `yaml:"purpose"`

	assertions Assertions
}

// asserted reports whether any module answers yes, for its own purpose or for timestamps.
func (p *Policy) asserted(forTime bool, lookUp func(a Assertions, purpose string) (bool, error)) (bool, error) {
	for _, m := range p.modules {
		purpose := m.Purpose
		if forTime {
			purpose = timeStamping
		}
		if found, err := lookUp(m.assertions, purpose); found || err != nil {
			return found, unanswered(err)
		}
	}
	return false, nil
}

func (p *Policy) anchored(ctx context.Context, cert *x509.Certificate, forTime bool) (bool, error) {
	return p.asserted(forTime, func(a Assertions, purpose string) (bool, error) { return a.Anchored(ctx, cert, purpose) })
}

func (p *Policy) distrusted(ctx context.Context, cert *x509.Certificate, forTime bool) (bool, error) {
	return p.asserted(forTime, func(a Assertions, purpose string) (bool, error) { return a.Distrusted(ctx, cert, purpose) })
}

// pinnedForPeer treats a pinned assertion as an allowlist entry that is named for its peer.
func (p *Policy) pinnedForPeer(ctx context.Context, q Query) ([]Identity, error) {
	if q.Peer == "" {
		return nil, nil
	}
	cert := q.Signature.Certificate
	pinned, err := p.asserted(false, func(a Assertions, purpose string) (bool, error) { return a.Pinned(ctx, cert, purpose, q.Peer) })
	if err != nil || !pinned {
		return nil, err
	}
	return (&signer{Name: q.Peer}).identities(ctx, p, q)
}

func (p *Policy) storedIssuers(ctx context.Context, cert *x509.Certificate) ([]*x509.Certificate, error) {
	var all []*x509.Certificate
	for _, m := range p.modules {
		issuers, err := m.assertions.Issuers(ctx, cert)
		if err != nil {
			return nil, unanswered(err)
		}
		all = append(all, issuers...)
	}
	return all, nil
}

// unanswered makes a module's failure an outage, so that it is never taken for a verdict.
func unanswered(err error) error {
	if err == nil {
		return nil
	}
	return fault.New(fault.TokenUnavailable, "trust assertions: %w", err)
}
