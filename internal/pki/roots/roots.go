// Package roots reads the files of trusted certificates that settings such as ca_file name, in
// any form that [certs.Load] takes.
package roots

import (
	"crypto/x509"

	"github.com/signmill/signmill/internal/pki/certs"
)

// Load returns a file's certificates. For an empty path it returns nil, which stands for the
// system's roots.
func Load(path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	return add(x509.NewCertPool(), path)
}

// SystemAnd returns the system's roots together with a file's.
func SystemAnd(path string) (*x509.CertPool, error) {
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	return add(pool, path)
}

func add(pool *x509.CertPool, path string) (*x509.CertPool, error) {
	found, err := certs.LoadFile(path)
	if err != nil {
		return nil, err
	}
	for _, cert := range found {
		pool.AddCert(cert)
	}
	return pool, nil
}
