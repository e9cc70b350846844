package main

import (
	"context"
	"crypto"
	"crypto/x509"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/keys/providers"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// serviceFlags say how to reach a key service, for the commands that run before there is a config.
// The key's URI says which service it is.
type serviceFlags struct {
	Endpoint string            `help:"A key service's address. Vault and CSC need one." placeholder:"URL"`
	Region   string            `help:"The region of a key in AWS KMS." placeholder:"REGION"`
	Set      map[string]string `mapsep:"none" help:"Another setting of a key service, such as auth.token.file=FILE. Repeat it for several." placeholder:"KEY=VALUE"`
}

func isServiceKey(uri string) bool { return keyuri.ProviderOf(uri) != keyuri.PKCS11 }

// checkUse refuses the flags of a key service for any other key, since they would be ignored.
func (s serviceFlags) checkUse(uri string) error {
	if isServiceKey(uri) || s.Endpoint == "" && s.Region == "" && len(s.Set) == 0 {
		return nil
	}
	return fault.New(fault.InvalidRequest, "--endpoint, --region and --set are for a key in a key service").
		WithHint("give a URI that starts with awskms://, azurekms://, gcpkms://, hashivault:// or csc:")
}

// entry returns the config's entry for the service that holds a key.
func (s serviceFlags) entry(uri string, t tokenFlags) (*config.Token, error) {
	if t != (tokenFlags{PIN: t.PIN}) {
		return nil, fault.New(fault.InvalidRequest, "%s is in a key service, which has no PKCS#11 module or user type", uri).
			WithHint("leave out --module and the flags that go with it")
	}
	entry := &config.Token{Provider: keyuri.ProviderOf(uri), Endpoint: s.Endpoint, Region: s.Region}
	settings := map[string]string{"pin.file": t.PIN.File, "pin.env": t.PIN.Env, "pin.command": t.PIN.Command}
	maps.Copy(settings, s.Set)
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		if _, given := s.Set[key]; !given && settings[key] == "" {
			continue
		}
		if err := entry.Set(key, settings[key]); err != nil {
			return nil, fmt.Errorf("--set: %w", err)
		}
	}
	if err := entry.ValidateService(); err != nil {
		return nil, fault.New(fault.InvalidRequest, "%w", err).WithHint("docs/key-services.md shows the flags for each service")
	}
	return entry, nil
}

// serviceKey is a key in a service, as a [crypto.Signer] that lasts for one command.
type serviceKey struct {
	keys.PrivateKey
	ctx   context.Context
	token *config.Token
}

func (k serviceKey) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return k.SignDigest(k.ctx, digest, opts)
}

// withServiceKey runs f with a key, which it finds as a worker would.
func (s serviceFlags) withServiceKey(ctx context.Context, uri string, t tokenFlags, f func(serviceKey) error) error {
	entry, err := s.entry(uri, t)
	if err != nil {
		return err
	}
	provider, err := providers.Open(ctx, "main", entry, nil)
	if err != nil {
		return err
	}
	defer provider.Close()
	key, err := provider.Key(ctx, uri, "")
	if err == nil {
		err = f(serviceKey{key, ctx, entry})
	}
	if err != nil {
		return fmt.Errorf("%s: %w", uri, err)
	}
	return nil
}

// certifiedServiceKey returns what a new config is to say of a service, and of a key in it.
func (s serviceFlags) certifiedServiceKey(ctx context.Context, uri string, t tokenFlags, certificateFile string) (entry *config.Token, found *certifiedKey, err error) {
	err = s.withServiceKey(ctx, uri, t, func(key serviceKey) error {
		entry = key.token
		found, err = key.certify(certificateFile)
		return err
	})
	return entry, found, err
}

// certify chooses the key's certificate as a worker will, and makes a trial signature. The URI
// that it returns names the key's version, so that a config survives a rotation or a moved alias.
func (k serviceKey) certify(certificateFile string) (*certifiedKey, error) {
	pool, err := k.certificates(certificateFile)
	if err != nil {
		return nil, err
	}
	found := &certifiedKey{URI: k.Info().Version, Algorithm: certs.AlgorithmFor(k.Public()), Certificate: certificateFile}
	found.Chain, err = certs.SigningChain(k.Public(), pool, time.Now())
	if err != nil {
		return nil, fault.From(err).WithHint("give --certificate a file with the signing certificate of %s, and its issuers", found.URI)
	}
	found.About = describeCertificate(found.Chain[0])
	if allowed := k.Info().Algorithms; len(allowed) > 0 && allowed.Check(found.Algorithm) != nil {
		found.Algorithm = allowed[0]
	}
	signer, err := signing.NewSigner(signing.FromSigner(k), found.Algorithm, found.Chain)
	if err != nil {
		return nil, err
	}
	if _, err := signer.Sign(k.ctx, strings.NewReader("Signmill tests this key. This text means nothing.")); err != nil {
		return nil, fmt.Errorf("a trial signature: %w", err)
	}
	return found, nil
}

// certificates returns those in the file, or without one those that the service keeps.
func (k serviceKey) certificates(file string) ([]*x509.Certificate, error) {
	if file != "" {
		pool, err := certs.LoadFile(file)
		if err != nil {
			return nil, fault.Or(fault.InvalidRequest, err)
		}
		return pool, nil
	}
	pool, err := k.Certificates(k.ctx, "")
	if err == nil && len(pool) == 0 {
		err = fault.New(fault.InvalidRequest, "the service keeps no certificate for the key").
			WithHint("name a file with the certificate and its issuers with --certificate; to request one, run: %s token csr", cli.Program("worker"))
	}
	return pool, err
}
