package keys

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/scope"
	"github.com/signmill/signmill/signing"
)

// Certified is what one of a key's certificates and the config say of the key.
type Certified struct {
	ID                  string
	Chain               []*x509.Certificate
	Scope               scope.Scope
	NotBefore, NotAfter time.Time // the window in which it signs
}

// certificates holds every certificate under which a key may sign, so that a renewal takes over
// when the one before it expires. It does not change once it is read.
type certificates struct {
	chains    [][]*x509.Certificate
	certified []*Certified // one for each chain
	first     *Certified   // the one that was chosen when they were read
	read      time.Time
	end       time.Time // when the last of them expires
}

func readCertificates(ctx context.Context, key PrivateKey, settings *config.Key, now time.Time) (*certificates, error) {
	pool, err := loadPool(ctx, key, settings.Certificate)
	if err != nil {
		return nil, err
	}
	c := &certificates{read: now}
	c.chains, err = certs.SigningChains(key.Public(), pool)
	if err != nil && settings.Certificate != "" {
		return nil, fmt.Errorf("%s: %w", settings.Certificate, err)
	}
	if err != nil {
		return nil, err
	}
	for _, chain := range c.chains {
		certified := &Certified{ID: signing.KeyID(chain[0]), Chain: chain}
		certified.Scope, err = scope.Of(chain[0])
		if err != nil {
			return nil, fault.Or(fault.InvalidConfig, err)
		}
		certified.NotBefore, certified.NotAfter = certs.Validity(chain)
		if certified.NotAfter.After(c.end) {
			c.end = certified.NotAfter
		}
		certified.narrow(settings)
		c.certified = append(c.certified, certified)
	}
	i, err := certs.ChooseChain(c.chains, now)
	if err != nil {
		return nil, err
	}
	c.first = c.certified[i]
	return c, nil
}

// narrow applies the config's window.
func (c *Certified) narrow(settings *config.Key) {
	if settings.NotBefore.After(c.NotBefore) {
		c.NotBefore = settings.NotBefore
	}
	if !settings.NotAfter.IsZero() && settings.NotAfter.Before(c.NotAfter) {
		c.NotAfter = settings.NotAfter
	}
}

// at returns the certificate for a time. The first choice stands for as long as it is valid, so
// that a second certificate which becomes valid cannot stop a running worker with an ambiguity.
// With an error, at still returns a certificate to describe the key by.
func (c *certificates) at(now time.Time) (*Certified, error) {
	if !now.Before(c.first.NotBefore) && !now.After(c.first.NotAfter) {
		return c.first, nil
	}
	i, err := certs.ChooseChain(c.chains, now)
	if err != nil {
		return c.first, err
	}
	return c.certified[i], nil
}

// due reports whether to read the certificates again, in case a renewal has been added. That
// begins a minute before the last one expires, and is done most often around the expiry. A token
// is asked less and less often, since each reading may log it in.
func (c *certificates) due(now time.Time, inFile bool) bool {
	sinceEnd := now.Sub(c.end)
	interval := sinceEnd.Abs() / 10
	if inFile {
		interval = min(interval, time.Minute)
	}
	return sinceEnd > -time.Minute && now.Sub(c.read) >= interval
}

// isFile reports whether a key's certificate setting names a file.
func isFile(setting string) bool { return setting != "" && !strings.HasPrefix(setting, "pkcs11:") }

// loadPool reads the certificates that a key's certificate setting names.
func loadPool(ctx context.Context, key PrivateKey, setting string) ([]*x509.Certificate, error) {
	if !isFile(setting) {
		return key.Certificates(ctx, setting)
	}
	pool, err := certs.LoadFile(setting)
	if _, unread := errors.AsType[*fs.PathError](err); unread {
		err = fault.New(fault.InvalidConfig, "%w", err).WithHint("check the key's certificate setting")
	}
	return pool, err
}
