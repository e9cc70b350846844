package keys

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"io/fs"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/scope"
	"github.com/signmill/signmill/signing"
)

func (c *keyCopy) certify(ctx context.Context, key PrivateKey) (*Certified, error) {
	settings := c.of.Settings
	pool, err := loadCertificates(ctx, key, settings.Certificate)
	if err != nil {
		return nil, err
	}
	chain, err := certs.Order(key.Public(), pool)
	if err != nil {
		return nil, fault.New(fault.CertificateMismatch, "%s has no certificate for this key", cmp.Or(settings.Certificate, "the token")).
			WithHint("name the certificate that was issued for this key, or store it with: worker token import-cert")
	}
	certified := &Certified{ID: signing.KeyID(chain[0]), Chain: chain, NotBefore: settings.NotBefore, NotAfter: cmp.Or(settings.NotAfter, chain[0].NotAfter)}
	for _, cert := range chain {
		if cert.NotBefore.After(certified.NotBefore) {
			certified.NotBefore = cert.NotBefore
		}
		if cert.NotAfter.Before(certified.NotAfter) {
			certified.NotAfter = cert.NotAfter
		}
	}
	certified.Scope, err = scope.Of(chain[0])
	return certified, fault.Or(fault.InvalidConfig, err)
}

func loadCertificates(ctx context.Context, key PrivateKey, place string) ([]*x509.Certificate, error) {
	if place == "" || strings.HasPrefix(place, "pkcs11:") {
		return key.Certificates(ctx, place)
	}
	pool, err := certs.LoadFile(place)
	if _, unread := errors.AsType[*fs.PathError](err); unread {
		err = fault.New(fault.InvalidConfig, "%w", err).WithHint("check the key's certificate setting")
	}
	return pool, err
}
