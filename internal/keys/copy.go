package keys

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"sync/atomic"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/signing"
)

// keyCopy is a key in one token. A key with a failover token has two.
type keyCopy struct {
	of      *Key
	token   *token
	version string // pinned when the key is first found; only find uses it
	state   atomic.Pointer[copyState]
}

// copyState holds either a key that is in service, or the reason why it is not.
type copyState struct {
	key    PrivateKey
	signer *signing.Signer
	err    error
}

// lose takes the copy out of service.
func (c *keyCopy) lose(err error) {
	if fault.CodeOf(err) == fault.WrongPIN {
		f := fault.From(err)
		err = f.WithHint("%s. The PIN comes from %s; to allow a new try, run: worker check --retry-pin", f.Hint, c.token.settings.PIN)
	}
	c.state.Store(&copyState{err: fmt.Errorf("%s: key %s in token %s: %w", c.of.Owner, c.of.Settings.URI, c.token.name, err)})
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
	key, err := c.token.Key(ctx, c.of.Settings.URI, c.version)
	if err != nil {
		return nil, err
	}
	certified := c.of.Certified()
	if certified == nil {
		certified, err = c.certify(ctx, key)
		if err != nil {
			return nil, err
		}
	}
	algorithm, err := algorithmFor(key, c.of.algorithm)
	if err != nil {
		return nil, err
	}
	signer, err := signing.NewSigner(signingKey{key, c}, algorithm, certified.Chain)
	if err != nil {
		return nil, err
	}
	c.of.certified.CompareAndSwap(nil, certified)
	return &copyState{key: key, signer: signer}, nil
}

// algorithmFor returns the configured algorithm, if the provider allows it for the key. The log's
// key has none configured, and is either P-256 or Ed25519.
func algorithmFor(key PrivateKey, algorithm signing.Algorithm) (signing.Algorithm, error) {
	if algorithm == "" {
		algorithm = signing.ES256
		if _, edwards := key.Public().(ed25519.PublicKey); edwards {
			algorithm = signing.EdDSA
		}
	}
	if allowed := key.Info().Algorithms; len(allowed) > 0 && allowed.Check(algorithm) != nil {
		return "", fault.New(fault.DisallowedAlgorithm, "the key cannot sign with %s", algorithm).
			WithHint("it signs with %v; choose one of those, or another key", allowed)
	}
	return algorithm, nil
}
