// Package testpki makes certificates with keys in memory, for tests of formats and trust.
package testpki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"time"

	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/signing"
)

// Identity is a key with its certificate.
type Identity struct {
	Algorithm signing.Algorithm
	Key       crypto.Signer
	Cert      *x509.Certificate
	Chain     []*x509.Certificate // from Cert up to the root
}

// Edit changes a certificate before it is issued.
type Edit func(*x509.Certificate)

// AsCA makes the certificate an authority's.
func AsCA(c *x509.Certificate) {
	c.IsCA, c.KeyUsage = true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign
}

// Root returns a new self-signed authority.
func Root(name string, edits ...Edit) *Identity {
	return (&Identity{}).Issue(name, signing.ES256, append([]Edit{AsCA}, edits...)...)
}

// Signer returns a signer with a new key under a new root.
func Signer(algorithm signing.Algorithm) *signing.Signer {
	return Root("Test Root").Issue("Test Signer", algorithm).Signer()
}

// Issue certifies a new key for signing documents, from a day ago until a year from now.
func (ca *Identity) Issue(name string, algorithm signing.Algorithm, edits ...Edit) *Identity {
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: name, Organization: []string{"Signmill Tests"}},
		NotBefore:             time.Now().AddDate(0, 0, -1),
		NotAfter:              time.Now().AddDate(1, 0, 0),
		KeyUsage:              x509.KeyUsageDigitalSignature | x509.KeyUsageContentCommitment,
		BasicConstraintsValid: true,
	}
	for _, edit := range edits {
		edit(template)
	}
	key := newKey(algorithm)
	issuer, issuerKey := ca.Cert, ca.Key
	if issuer == nil {
		issuer, issuerKey = template, key
	}
	cert := must.Get(x509.ParseCertificate(must.Get(x509.CreateCertificate(rand.Reader, template, issuer, key.Public(), issuerKey))))
	return &Identity{algorithm, key, cert, append([]*x509.Certificate{cert}, ca.Chain...)}
}

// Signer returns a signer with the identity's key and whole chain.
func (id *Identity) Signer() *signing.Signer {
	return must.Get(signing.NewSigner(signing.FromSigner(id.Key), id.Algorithm, id.Chain))
}

// PEM encodes certificates.
func PEM(chain ...*x509.Certificate) []byte { return certs.PEM(chain...) }

func newKey(algorithm signing.Algorithm) crypto.Signer {
	switch algorithm.Scheme() {
	case signing.ECDSA:
		curves := map[signing.Algorithm]elliptic.Curve{
			signing.ES256: elliptic.P256(), signing.ES384: elliptic.P384(), signing.ES512: elliptic.P521(),
		}
		return must.Get(ecdsa.GenerateKey(curves[algorithm], rand.Reader))
	case signing.Ed25519:
		_, key, err := ed25519.GenerateKey(nil)
		return must.Get(key, err)
	default:
		return must.Get(rsa.GenerateKey(rand.Reader, 2048))
	}
}
