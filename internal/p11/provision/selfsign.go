package provision

import (
	"context"
	"crypto/rand"
	"crypto/x509"

	"github.com/signmill/signmill/hsm"
)

// SelfSign returns a certificate that a key in the token has issued to itself. It stores nothing.
func (t *Token) SelfSign(ctx context.Context, keyURI string, template *x509.Certificate) (*x509.Certificate, error) {
	var der []byte
	err := t.withKey(ctx, keyURI, func(key *hsm.Key) (err error) {
		der, err = x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
		return err
	})
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}
