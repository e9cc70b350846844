package provision

import (
	"context"
	"crypto/rand"
	"crypto/x509"

	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/pki/certs"
)

// SelfSign returns a certificate that a key in the token has issued to itself. It stores nothing.
func (t *Token) SelfSign(ctx context.Context, keyURI string, template *x509.Certificate) (*x509.Certificate, error) {
	signer, err := hsm.Open(t.config)
	if err != nil {
		return nil, err
	}
	defer signer.Close()
	key, err := signer.Key(ctx, keyURI)
	if err != nil {
		return nil, err
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

// Chain returns the token's certificates for a key, leaf first.
func (t *Token) Chain(ctx context.Context, keyURI string) ([]*x509.Certificate, error) {
	signer, err := hsm.Open(t.config)
	if err != nil {
		return nil, err
	}
	defer signer.Close()
	key, err := signer.Key(ctx, keyURI)
	if err != nil {
		return nil, err
	}
	pool, err := signer.Certificates(ctx, "pkcs11:")
	if err != nil {
		return nil, err
	}
	return certs.Order(key.Public(), pool)
}
