package keys

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/signing"
)

// keyCopy is a key in one token. A key with a failover token has two.
type keyCopy struct {
	of      *Key
	token   *token
	uri     string
	version string // pinned when the key is first found; only find uses it
	state   atomic.Pointer[copyState]
}

// copyState holds either a key that is in service, or the reason why it is not.
type copyState struct {
	key       PrivateKey
	algorithm signing.Algorithm
	err       error
}

func (c *keyCopy) isFailover() bool { return c != c.of.copies[0] }

// signer fails while the copy is out of service or its token hangs.
func (c *keyCopy) signer() (*signing.Signer, error) {
	state := c.state.Load()
	if state.err != nil {
		return nil, state.err
	}
	if err := c.token.stuck(); err != nil {
		return nil, err
	}
	return signing.NewSigner(signingKey{state.key, c}, state.algorithm, c.of.Certified().Chain)
}

// lose takes the copy out of service.
func (c *keyCopy) lose(err error) {
	if fault.CodeOf(err) == fault.WrongPIN && c.token.settings.Kind() == keyuri.PKCS11 && !c.token.settings.PIN.IsZero() {
		f := fault.From(err)
		err = f.WithHint("%s. The PIN comes from %s; to allow a new attempt, run: worker check --retry-pin", f.Hint, c.token.settings.PIN)
	}
	c.state.Store(&copyState{err: fmt.Errorf("%s: key %s in token %s: %w", c.of.Owner, c.uri, c.token.name, err)})
}

// find looks the key up, and puts the copy in service or records why it cannot be.
func (c *keyCopy) find(ctx context.Context) error {
	state, err := c.load(ctx)
	if err != nil {
		c.lose(err)
		return err
	}
	c.version = state.key.Info().Version
	c.state.Store(state)
	return nil
}

func (c *keyCopy) load(ctx context.Context) (*copyState, error) {
	key, err := c.token.Key(ctx, c.uri, c.version)
	if err != nil {
		return nil, err
	}
	all := c.of.certificates.Load()
	if all == nil {
		all, err = readCertificates(ctx, key, c.of.Settings, time.Now())
		if err != nil {
			return nil, explainMismatch(key, err)
		}
	}
	algorithm, err := algorithmFor(key, c.of.algorithm)
	if err != nil {
		return nil, err
	}
	// This refuses a key that the certificate is not for, as in a wrong failover token.
	if _, err := signing.NewSigner(signingKey{key, c}, algorithm, all.first.Chain); err != nil {
		return nil, explainMismatch(key, err)
	}
	c.of.certificates.CompareAndSwap(nil, all)
	return &copyState{key: key, algorithm: algorithm}, nil
}

// explainMismatch names the version of a service's key that has no fitting certificate.
func explainMismatch(key PrivateKey, err error) error {
	version := key.Info().Version
	if version == "" || fault.CodeOf(err) != fault.CertificateMismatch {
		return err
	}
	return fault.New(fault.CertificateMismatch, "it resolves to %s: %w", version, err).
		WithHint("set certificate to a file with this key's signing certificate and issuers; if the key was rotated or its alias moved, put the certified version in uri")
}

// lookForRenewal reads the key's certificates again if they are running out.
func (c *keyCopy) lookForRenewal(ctx context.Context, key PrivateKey, now time.Time) {
	known := c.of.certificates.Load()
	if !known.due(now, isFile(c.of.Settings.Certificate)) {
		return
	}
	latest, err := readCertificates(ctx, key, c.of.Settings, now)
	if err != nil { // keep what is known; a reload or worker check reports the error
		latest = new(*known)
		latest.read = now
	}
	c.of.certificates.Store(latest)
}

// algorithmFor returns the configured algorithm, if the provider allows it for the key. The log's
// key has none configured, and is either P-256 or Ed25519.
func algorithmFor(key PrivateKey, algorithm signing.Algorithm) (signing.Algorithm, error) {
	if algorithm == "" {
		algorithm = signing.ES256
		if _, edwards := key.Public().(ed25519.PublicKey); edwards {
			algorithm = signing.EdDSA
		}
		if err := algorithm.CheckCurve(key.Public()); err != nil {
			return "", fault.From(err).WithHint("the log's key must be P-256 or Ed25519")
		}
	}
	if allowed := key.Info().Algorithms; len(allowed) > 0 && allowed.Check(algorithm) != nil {
		return "", fault.New(fault.DisallowedAlgorithm, "the key cannot sign with %s", algorithm).
			WithHint("it signs with %v; choose one of those, or another key", allowed)
	}
	return algorithm, nil
}
