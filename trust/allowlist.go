package trust

import (
	"context"
	"crypto"
	"crypto/x509"
	"slices"
	"time"

	"github.com/signmill/signmill/formats"
)

// Allowlist is a trust model: it says who a signer is.
type Allowlist interface {
	// Resolve returns each identity that the signer may be, the likeliest first. None means
	// fault.UnknownSigner, and an error can give a more exact reason. It must not call the
	// signature's Check.
	Resolve(ctx context.Context, q Query) ([]Identity, error)
}

// Query asks about one signature. All but the Request comes from the sender.
type Query struct {
	Request   // with At set
	Envelope  *formats.Envelope
	Signature *formats.Signature
}

// certificates returns all that the sender supplied.
func (q Query) certificates() []*x509.Certificate {
	return slices.Concat(q.Signature.Certificates, q.Envelope.Validation.Certificates)
}

// Identity is an allowlist's answer.
type Identity struct {
	Subject string           // the allowlist's name for the signer
	Key     crypto.PublicKey // what the cryptographic check will use
	Basis   string           // why the key is trusted, for a person, such as "pinned key"

	// Chain is the signer's certificate and the issuers that its trust rests on, each of which
	// must be within its validity. It is empty for a bare key.
	Chain []*x509.Certificate

	// Until, if set, ends the key's validity whatever its certificates say.
	Until time.Time

	// Unverified is set if only the signer's own word says who it is. The verdict is then
	// indeterminate at best.
	Unverified bool

	// Permit, if set, is the allowlist's part of authorization.
	Permit func(Query) error

	Warnings []string

	qualifications []string // if there are any, the trusted lists must give the signature one of them
}

// anyone takes every certificate at its word.
type anyone struct{}

func (anyone) Resolve(_ context.Context, q Query) ([]Identity, error) {
	cert := q.Signature.Certificate
	if cert == nil {
		return nil, nil
	}
	return []Identity{{
		Subject: subject(cert), Key: cert.PublicKey, Chain: []*x509.Certificate{cert},
		Basis: "its own word", Unverified: true,
	}}, nil
}
