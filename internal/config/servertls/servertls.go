// Package servertls reads the files with which the API serves TLS. It is apart from the API so
// that worker check can read them in the same way.
package servertls

import (
	"crypto/tls"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/roots"
)

// Load returns nil if the API serves plain HTTP.
func Load(api config.API) (*tls.Config, error) {
	if api.CertFile == "" {
		return nil, nil
	}
	pair, err := tls.LoadX509KeyPair(api.CertFile, api.KeyFile)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "api.cert_file and api.key_file: %w", err).
			WithHint("name the PEM files of the server's certificate and of its key")
	}
	settings := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"}}
	if api.ClientCAFile != "" {
		settings.ClientAuth = tls.RequireAndVerifyClientCert
		settings.ClientCAs, err = roots.Load(api.ClientCAFile)
		if err != nil {
			return nil, fault.New(fault.InvalidConfig, "api.client_ca_file: %w", err)
		}
	}
	return settings, nil
}
