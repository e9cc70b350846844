package formats

import (
	"context"
	"crypto"
	"crypto/x509"
	"time"
)

// Options steer signing and extending. The zero value signs at B-B, now.
type Options struct {
	Level Level
	Time  time.Time // the claimed signing time
	Name  string    // the document's file name, by which a detached signature refers to it

	Timestamper Timestamper // needed from B-T
	Collector   Collector   // needed from B-LT
	Payload     Source      // what a detached signature covers; needed only to extend one

	PDF PDFOptions
	XML XMLOptions
	JWS JWSOptions

	Pack  PackOptions
	CAdES CAdESOptions
}

// SigningTime returns the time to claim, in UTC and whole seconds.
func (o *Options) SigningTime() time.Time {
	if o.Time.IsZero() {
		return time.Now().UTC().Truncate(time.Second)
	}
	return o.Time.UTC().Truncate(time.Second)
}

// ParseOptions supply what a signed file does not hold itself.
type ParseOptions struct {
	Payload     Source            // what a detached signature covers
	Password    string            // opens an encrypted PDF
	Certificate *x509.Certificate // the signer of a signature that names none, such as a raw one

	// Authorities are for timestamps that come without their certificate, as RFC 3161 allows.
	// Being here makes none of them trusted.
	Authorities []*x509.Certificate
}

// Timestamper requests RFC 3161 timestamps.
type Timestamper interface {
	// Timestamp returns a DER TimeStampToken over the digest. It has checked the token, which
	// holds its authority's certificate.
	Timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error)
}

// Collector gathers what is needed to validate a certificate offline.
type Collector interface {
	// Collect returns the chain of cert, built from known and from what can be fetched, with
	// a status for every link below the root and the chains of the responders that gave it.
	// It fails if any link is revoked or its status is unknown.
	Collect(ctx context.Context, cert *x509.Certificate, known []*x509.Certificate) (ValidationData, error)
}

// ValidationData is the material that a long-term signature embeds.
type ValidationData struct {
	Certificates []*x509.Certificate
	OCSP         [][]byte // DER OCSPResponse, with its status wrapper
	CRLs         [][]byte // DER CertificateList
}
