package main

import (
	"crypto/x509"
	"slices"
	"strings"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/config"
)

// logPinFlags say whom to trust about the log.
type logPinFlags struct {
	Pin []string `placeholder:"CERT.pem" sep:"none" help:"The certificate of the log's key. Repeat it for earlier keys. By default, the config's audit.key.certificate."`
	TSA []string `placeholder:"CERT.pem" sep:"none" help:"Trust anchors from this timestamp authority, or under this root. Repeat it for several. By default, the roots of the config's timestamps."`
}

// optionalConfig returns an empty config if none is named, since an auditor has none.
func optionalConfig(path string) (*config.Config, error) {
	if path == "" {
		return &config.Config{}, nil
	}
	return config.Load(path)
}

func (f *logPinFlags) load(c *config.Config) (pins audit.Pins, err error) {
	source, files := "--pin", f.Pin
	if key := c.Audit.Key; len(files) == 0 && key != nil && key.Certificate != "" && !strings.HasPrefix(key.Certificate, "pkcs11:") {
		source, files = "audit.key.certificate", []string{key.Certificate}
	}
	for _, file := range files {
		found, err := readCertificates(source, []string{file})
		if err != nil {
			return pins, err
		}
		// The file may hold a chain, and an issuer's key is not the log's.
		hasLeaf := slices.ContainsFunc(found, isLeaf)
		for _, cert := range found {
			if isLeaf(cert) || !hasLeaf {
				pins.Keys = append(pins.Keys, cert.PublicKey)
			}
		}
	}
	source, files = "--tsa", f.TSA
	// The config's roots are used only if every authority has some. Otherwise the timestamps of one
	// that relies on the system's roots would be refused as a stranger's.
	if len(files) == 0 && !slices.ContainsFunc(c.Timestamps, func(tsa config.TimestampAuthority) bool { return tsa.Roots == "" }) {
		for _, tsa := range c.Timestamps {
			source, files = "timestamps.roots", append(files, tsa.Roots)
		}
	}
	pins.Authorities, err = readCertificates(source, files)
	return pins, err
}

func isLeaf(c *x509.Certificate) bool { return !c.IsCA }
