package keys

import (
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"io"
	"strings"
	"time"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/signing"
)

// A Provider holds private keys: it is a PKCS#11 token, a key service or a trust provider. It
// finds keys and signs with them. The choice of key and certificate, windows, scope, rate, health
// and failover are the [Ring]'s work, and the same for every provider.
//
// A Provider and its keys are safe for concurrent use. Each error has a code of package fault,
// and holds no secret. TokenUnavailable, PINUnavailable and WrongPIN take the key out of service
// until Key succeeds again, which the Ring attempts in the background while the key's jobs wait.
type Provider interface {
	// Key returns the one key that uri names, or KeyNotFound. The key is pinned: it signs with
	// the same key material even if an alias is moved or the key is rotated.
	//
	// The version is empty at first. When the Ring looks for a key again after an outage, it
	// passes the [KeyInfo.Version] that it got before, and Key must return that version.
	Key(ctx context.Context, uri, version string) (PrivateKey, error)

	// Load reports how busy the provider is, without calling it.
	Load() Load

	// Close ends the provider's sessions or connections.
	Close() error
}

// A SelfPacing provider makes callers wait by itself, as one that gathers digests into batches
// must. The Ring neither limits its calls nor takes a long wait for a hang, so the provider must
// time its own calls out.
type SelfPacing interface {
	PacesItself()
}

// An Opener makes the provider for one entry of the config's tokens. It fails for wrong settings
// only, since a token or service may be down when a worker starts. The queue is what the workers
// share, and is nil in commands that run without Redis.
type Opener func(ctx context.Context, name string, settings *config.Token, q *queue.Queue) (Provider, error)

// A PrivateKey is a key that stays in its provider.
type PrivateKey interface {
	Public() crypto.PublicKey
	Info() KeyInfo

	// Certificates returns, in any order, the certificates that the provider stores and among
	// which the key's chain is to be found. The uri is empty, unless the key's certificate
	// setting is a pkcs11: URI. A provider that stores none returns none, and no error.
	Certificates(ctx context.Context, uri string) ([]*x509.Certificate, error)

	// SignDigest is [crypto.Signer.Sign] with a context. An ECDSA signature is DER, PSS comes
	// with [rsa.PSSOptions] whose salt is as long as the hash, and an Ed25519 key gets the whole
	// message. The caller checks the signature against the certificate.
	SignDigest(ctx context.Context, digest []byte, opts crypto.SignerOpts) ([]byte, error)
}

// A StreamingKey is a [PrivateKey] whose token may insist on hashing the message itself.
type StreamingKey interface {
	// TokenHashes reports whether SignStream must be used in place of SignDigest.
	TokenHashes(opts crypto.SignerOpts) bool
	SignStream(ctx context.Context, message io.Reader, opts crypto.SignerOpts) ([]byte, error)
}

// A CachingKey is a [PrivateKey] that remembers handles, which can come to name another key.
type CachingKey interface {
	// DropHandles is called after a signature has failed its check.
	DropHandles()
}

// KeyInfo is what a provider says of a key.
type KeyInfo struct {
	Version    string            // the pinned version or ARN; empty if the provider has no versions
	Protection Protection        // empty if the provider does not say
	Algorithms signing.Allowlist // those that the key is limited to; empty if its type alone decides
}

// String describes the key for an operator, as in "pinned to 3, in hardware". It may be empty.
func (i KeyInfo) String() string {
	var parts []string
	if i.Version != "" {
		parts = append(parts, "pinned to "+i.Version)
	}
	if i.Protection != "" {
		parts = append(parts, "in "+string(i.Protection))
	}
	return strings.Join(parts, ", ")
}

// Protection says where a key's material is kept.
type Protection string

// The kinds of protection.
const (
	Hardware Protection = "hardware"
	Software Protection = "software"
)

// Load describes how busy a provider is.
type Load struct {
	// Size is how many signatures may be in progress at once, at least 1. A worker runs enough
	// jobs to use them all. Unless the provider is [SelfPacing], the Ring never asks for more.
	Size  int
	InUse int // signatures in progress, the hung ones included
	Hung  int // calls that are past their timeout
}

// Throttled is in the chain of a TokenUnavailable error when a service refused a call only
// because it was called too often. The key stays in service.
type Throttled struct {
	RetryAfter time.Duration // zero if the service did not say
}

func (Throttled) Error() string { return "too many requests" }

func isThrottled(err error) bool {
	_, throttled := errors.AsType[Throttled](err)
	return throttled
}
