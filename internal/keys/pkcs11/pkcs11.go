// Package pkcs11 is the provider of keys in a PKCS#11 token. Start with [Open].
package pkcs11

import (
	"context"
	"crypto/x509"
	"os"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/queue"
)

// Open is a [keys.Opener]. It loads the module, and does not touch the token.
func Open(_ context.Context, name string, settings *config.Token, q *queue.Queue) (keys.Provider, error) {
	for variable, value := range settings.Env {
		if err := os.Setenv(variable, value); err != nil {
			return nil, fault.New(fault.InvalidConfig, "tokens.%s.env: %q: %w", name, variable, err)
		}
	}
	c := hsm.Config{
		Module:     settings.Module,
		SHA256:     settings.SHA256,
		Parameters: settings.Parameters,
		UserType:   settings.UserType,
		PINPad:     true,
		URI:        settings.URI,
		Sessions:   settings.Sessions,
		Idle:       settings.Idle,
		Timeout:    settings.Timeout,
		Guard:      keys.LoginGuard(q, settings.PIN),
	}
	if pin := settings.PIN; !pin.IsZero() {
		pin.Label = "PIN of token " + name
		c.PIN = pin.Read
	}
	token, err := hsm.Open(c)
	if err != nil {
		return nil, err
	}
	return provider{token}, nil
}

type provider struct{ token *hsm.Token }

// Key needs no version: package hsm compares the public key whenever it looks a key up again.
func (p provider) Key(ctx context.Context, uri, _ string) (keys.PrivateKey, error) {
	found, err := p.token.Key(ctx, uri)
	if err != nil {
		return nil, err
	}
	return key{found, p.token}, nil
}

func (p provider) Load() keys.Load { return keys.Load(p.token.Stats()) }

func (p provider) Close() error { return p.token.Close() }

// key is also a [keys.StreamingKey] and a [keys.CachingKey].
type key struct {
	*hsm.Key
	token *hsm.Token
}

func (k key) Info() keys.KeyInfo { return keys.KeyInfo{} }

// Certificates lets a URI choose among the key's own certificates only. Their issuers may be
// anywhere in the token, since some tokens cannot store them under the key's label.
func (k key) Certificates(ctx context.Context, uri string) ([]*x509.Certificate, error) {
	all, err := k.token.Certificates(ctx, "pkcs11:")
	if err != nil || uri == "" {
		return all, err
	}
	named, err := k.token.Certificates(ctx, uri)
	if err != nil {
		return nil, err
	}
	others := slices.DeleteFunc(all, func(c *x509.Certificate) bool { return certs.HasKey(c, k.Public()) })
	return append(named, others...), nil
}
