package remote

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/signing"
)

// maxMessage bounds what an Ed25519 key signs. That algorithm cannot sign a digest, so the
// message itself goes to the service. AWS KMS takes no more than this.
const maxMessage = 4096

// key is a [keys.PrivateKey] in a key service.
type key struct {
	found     *Key
	foundAt   time.Time
	provider  *Provider
	batchSize int
	failures  *backoff

	mu   sync.Mutex
	open map[signing.Algorithm]*batch // the batches that still take digests
}

func (k *key) Public() crypto.PublicKey { return k.found.Public }

func (k *key) Info() keys.KeyInfo {
	return keys.KeyInfo{Version: k.found.URI.String(), Protection: k.found.Protection, Algorithms: k.found.Algorithms}
}

// Certificates asks the service again unless it has only just answered, so that a renewal is seen.
func (k *key) Certificates(ctx context.Context, uri string) ([]*x509.Certificate, error) {
	if uri != "" {
		return nil, fault.New(fault.InvalidConfig, "%s has no certificate %s", k.provider.client.Service, uri).
			WithHint("set the key's certificate to a file that holds its chain")
	}
	if time.Since(k.foundAt) < time.Second {
		return k.found.Certificates, nil
	}
	current, err := k.provider.service.Find(ctx, k.found.URI)
	if err != nil {
		return nil, err
	}
	return current.Certificates, nil
}

func (k *key) SignDigest(ctx context.Context, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	algorithm, err := algorithmOf(k.found.Public, opts)
	if err != nil {
		return nil, err
	}
	if allowed := k.found.Algorithms; len(allowed) > 0 && allowed.Check(algorithm) != nil {
		return nil, fault.New(fault.DisallowedAlgorithm, "the key cannot sign with %s", algorithm).WithHint("it signs with %v", allowed)
	}
	if algorithm == signing.EdDSA && len(digest) > maxMessage {
		return nil, fault.New(fault.TooLarge, "Ed25519 would send all %d bytes to %s, and the limit is %d", len(digest), k.provider.client.Service, maxMessage).
			WithHint("use an ECDSA or RSA key, which gets only a digest, or a format that signs a digest, such as cades")
	}
	r := &request{ctx: ctx, digest: digest, done: make(chan struct{})}
	k.enqueue(algorithm, r)
	select {
	case <-r.done:
		return r.signature, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// algorithmOf names the algorithm that a [crypto.Signer] would use for a key and options.
func algorithmOf(public crypto.PublicKey, opts crypto.SignerOpts) (signing.Algorithm, error) {
	scheme := signing.PKCS1v15
	switch public.(type) {
	case ed25519.PublicKey:
		return signing.EdDSA, nil
	case *ecdsa.PublicKey:
		scheme = signing.ECDSA
	}
	if _, pss := opts.(*rsa.PSSOptions); pss {
		scheme = signing.PSS
	}
	algorithm, known := signing.Find(scheme, opts.HashFunc())
	if !known {
		return "", fault.New(fault.DisallowedAlgorithm, "hash %s is not allowed", opts.HashFunc())
	}
	return algorithm, nil
}

// ParsePublicKey reads the SubjectPublicKeyInfo that a service gave for a key.
func ParsePublicKey(der []byte) (crypto.PublicKey, error) {
	public, err := x509.ParsePKIXPublicKey(der)
	if err != nil {
		return nil, Unsuitable("its public key cannot be used (%v)", err)
	}
	return public, nil
}

// Unsuitable is the error for a key that exists, but can never sign for Signmill.
func Unsuitable(format string, args ...any) error {
	return fault.New(fault.DisallowedAlgorithm, format, args...).
		WithHint("use a signing key of type RSA, P-256, P-384, P-521 or Ed25519")
}
