package tsp

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/roots"
)

// Config describes one timestamp authority.
type Config = config.TimestampAuthority

func tlsConfig(c Config) (*tls.Config, error) {
	pool, err := roots.Load(c.TLSRoots)
	if err != nil {
		return nil, fmt.Errorf("tls_roots: %w", err)
	}
	settings := &tls.Config{RootCAs: pool}
	if c.ClientCertificate != "" {
		key := c.ClientKey
		if key == "" {
			key = c.ClientCertificate
		}
		pair, err := tls.LoadX509KeyPair(c.ClientCertificate, key)
		if err != nil {
			return nil, fmt.Errorf("client_certificate: %w", err)
		}
		settings.Certificates = []tls.Certificate{pair}
	}
	return settings, nil
}

func poolOf(list []*x509.Certificate) *x509.CertPool {
	pool := x509.NewCertPool()
	for _, cert := range list {
		pool.AddCert(cert)
	}
	return pool
}
