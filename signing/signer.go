package signing

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"io"

	"github.com/signmill/signmill/fault"
)

// Key is a private key that is kept elsewhere, such as an hsm.Key.
type Key interface {
	Public() crypto.PublicKey

	// SignStream reads message to its end and signs it. The options and the result are those
	// of [crypto.Signer]. The key gets the message and not its digest, because some tokens
	// insist on hashing for themselves.
	SignStream(ctx context.Context, message io.Reader, opts crypto.SignerOpts) ([]byte, error)
}

// Signer signs with one key and algorithm. It is safe for concurrent use if its key is.
type Signer struct {
	key       Key
	algorithm Algorithm
	chain     []*x509.Certificate
}

// NewSigner checks that the key, the algorithm and the chain, leaf first, belong together. A Brainpool
// key takes ES256, ES384 or ES512 by its size; JWS has no name for those curves.
func NewSigner(key Key, algorithm Algorithm, chain []*x509.Certificate) (*Signer, error) {
	if len(chain) == 0 {
		return nil, fault.New(fault.CertificateMismatch, "the key has no certificate")
	}
	leaf := chain[0]
	if public, ok := key.Public().(interface{ Equal(crypto.PublicKey) bool }); !ok || !public.Equal(leaf.PublicKey) {
		return nil, fault.New(fault.CertificateMismatch, "certificate %q is for another key", leaf.Subject).
			WithHint("name the certificate that was issued for this key")
	}
	if err := algorithm.CheckKey(leaf.PublicKey); err != nil {
		return nil, err
	}
	if err := algorithm.checkSigningCurve(leaf.PublicKey); err != nil {
		return nil, err
	}
	return &Signer{key, algorithm, chain}, nil
}

// Algorithm returns the signer's algorithm.
func (s *Signer) Algorithm() Algorithm { return s.algorithm }

// Certificate returns the signer's own certificate.
func (s *Signer) Certificate() *x509.Certificate { return s.chain[0] }

// Chain returns the signer's certificates, leaf first. The caller must not change them.
func (s *Signer) Chain() []*x509.Certificate { return s.chain }

// Sign signs a message, and checks the signature against the certificate before returning
// it: a faulty token, or a handle that has come to name another key, yields an error.
func (s *Signer) Sign(ctx context.Context, message io.Reader) ([]byte, error) {
	var opts crypto.SignerOpts = s.algorithm.Hash()
	var signed []byte // what the scheme signs: a digest, or for EdDSA the message
	digest := s.algorithm.Hash().New()
	switch s.algorithm.Scheme() {
	case Ed25519:
		var err error
		signed, err = s.algorithm.prepare(message)
		if err != nil {
			return nil, err
		}
		message = bytes.NewReader(signed)
		opts = crypto.Hash(0)
	case PSS:
		opts = &rsa.PSSOptions{Hash: s.algorithm.Hash(), SaltLength: digest.Size()}
		fallthrough
	default:
		message = io.TeeReader(message, digest)
	}
	signature, err := s.key.SignStream(ctx, message, opts)
	if err != nil {
		return nil, err
	}
	if s.algorithm != EdDSA {
		// A key that stopped reading early has signed only a part, and must fail the check.
		if _, err := io.Copy(io.Discard, message); err != nil {
			return nil, err
		}
		signed = digest.Sum(nil)
	}
	if !s.algorithm.holds(s.chain[0].PublicKey, signed, signature, digest.Size()) {
		return nil, fault.New(fault.BadTokenSignature, "the key made a signature that certificate %q does not verify", s.chain[0].Subject).
			WithHint("check the token, and that the key's URI still names the certificate's key")
	}
	return signature, nil
}

// KeyID returns the SHA-256 of a certificate's SubjectPublicKeyInfo, in hex. It names the key
// in results and in the audit log, and is the pin by which a verifier allows it.
func KeyID(cert *x509.Certificate) string {
	sum := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	return hex.EncodeToString(sum[:])
}

// FromSigner adapts a [crypto.Signer]. The worker never uses it: its keys stay in PKCS#11 tokens
// and key services.
func FromSigner(signer crypto.Signer) Key { return adapted{signer} }

type adapted struct{ crypto.Signer }

func (a adapted) SignStream(_ context.Context, message io.Reader, opts crypto.SignerOpts) ([]byte, error) {
	algorithm := EdDSA
	if opts.HashFunc() != 0 {
		algorithm, _ = Find(PSS, opts.HashFunc())
	}
	signed, err := algorithm.prepare(message)
	if err != nil {
		return nil, err
	}
	return a.Sign(rand.Reader, signed, opts)
}
