package config

import (
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/signmill/signmill/internal/config/secret"
)

// TimestampAuthority says how to reach an RFC 3161 timestamp authority, and how to check its tokens.
type TimestampAuthority struct {
	URL    string `yaml:"url"`
	Roots  string `yaml:"roots,omitempty" config:"path"` // file of certificates that its tokens must chain to; the system's if empty
	Policy string `yaml:"policy,omitempty"`              // object identifier of the policy to ask for

	Username string        `yaml:"username,omitempty"`
	Password secret.Source `yaml:"password,omitempty"`

	ClientCertificate string `yaml:"client_certificate,omitempty" config:"path"` // PEM file, for TLS
	ClientKey         string `yaml:"client_key,omitempty" config:"path"`         // PEM file; the certificate's if empty
	TLSRoots          string `yaml:"tls_roots,omitempty" config:"path"`          // file of roots for its HTTPS server; the system's if empty

	Rate    float64       `yaml:"rate,omitempty"`    // requests a second, for all workers together; no limit if zero
	Timeout time.Duration `yaml:"timeout,omitempty"` // of one request; ten seconds if zero
}

// Validate checks what can be checked without reading a file. An error starts with the key at fault.
func (c *TimestampAuthority) Validate() error {
	u, err := url.Parse(c.URL)
	switch {
	case err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https":
		return errors.New("url: must be an http:// or https:// address")
	case u.User != nil:
		return errors.New("url: must hold no credentials; use username and password")
	case (c.Username == "") != c.Password.IsZero():
		return errors.New("username and password: need each other")
	case c.ClientKey != "" && c.ClientCertificate == "":
		return errors.New("client_key: needs client_certificate")
	case u.Scheme != "https" && (c.ClientCertificate != "" || c.TLSRoots != ""):
		return errors.New("url: must be https:// to use client_certificate or tls_roots")
	case c.Rate < 0:
		return errors.New("rate: must not be negative")
	case c.Timeout < 0:
		return errors.New("timeout: must not be negative")
	}
	if _, err := x509.ParseOID(c.Policy); err != nil && c.Policy != "" {
		return fmt.Errorf("policy: %q is not an object identifier such as 0.4.0.2023.1.1", c.Policy)
	}
	if c.Username != "" {
		if err := c.Password.Validate(); err != nil {
			return fmt.Errorf("password: %w", err)
		}
	}
	return nil
}
