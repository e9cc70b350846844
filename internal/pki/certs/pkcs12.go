package certs

import (
	"crypto/x509"
	"errors"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/signmill/signmill/fault"
)

// LoadPKCS12 returns the certificates of a .p12 or .pfx file, and never its key. The file
// has one key, or is a Java trust store.
func LoadPKCS12(data []byte, password string) ([]*x509.Certificate, error) {
	_, first, others, err := pkcs12.DecodeChain(data, password)
	if err == nil {
		return append([]*x509.Certificate{first}, others...), nil
	}
	if errors.Is(err, pkcs12.ErrIncorrectPassword) {
		return nil, fault.New(fault.PasswordRequired, "the password does not open the PKCS#12 file")
	}
	if trusted, storeErr := pkcs12.DecodeTrustStore(data, password); storeErr == nil && len(trusted) > 0 {
		return trusted, nil
	}
	return nil, fault.New(fault.InvalidConfig, "the PKCS#12 file cannot be read: %w", err).
		WithHint("take its certificates out with: openssl pkcs12 -nokeys -in FILE")
}
