package ca

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
)

// KeyType names an algorithm and size, as in "ecdsa-p384" or "rsa-4096".
type KeyType string

// P256 and RSA2048 are always accepted. Any other type must be listed in [Terms].
const (
	P256    KeyType = "ecdsa-p256"
	RSA2048 KeyType = "rsa-2048"
	Ed25519 KeyType = "ed25519"
)

// TypeOf returns the type of a public key, or "unknown".
func TypeOf(key crypto.PublicKey) KeyType {
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		return KeyType(fmt.Sprintf("ecdsa-p%d", key.Params().BitSize))
	case *rsa.PublicKey:
		return KeyType(fmt.Sprintf("rsa-%d", key.N.BitLen()))
	case ed25519.PublicKey:
		return Ed25519
	}
	return "unknown"
}

// Title returns the type as prose writes it, such as "ECDSA P-256".
func (k KeyType) Title() string {
	return strings.NewReplacer("ecdsa-p", "ECDSA P-", "rsa-", "RSA ", "ed25519", "Ed25519").Replace(string(k))
}

// NewKey makes a P256 or RSA2048 key, and returns it with its PKCS#8 PEM.
func NewKey(kind KeyType) (key crypto.Signer, text []byte, err error) {
	switch kind {
	case P256:
		key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case RSA2048:
		key, err = rsa.GenerateKey(rand.Reader, 2048)
	default:
		err = fault.New(fault.InvalidRequest, "key algorithm %q is neither %s nor %s", kind, P256, RSA2048)
	}
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	return key, encode(keyBlock, der), err
}

// withSHA256 returns the algorithm that an authority's key signs with.
func withSHA256(key crypto.Signer) x509.SignatureAlgorithm {
	if _, ok := key.Public().(*rsa.PublicKey); ok {
		return x509.SHA256WithRSA
	}
	return x509.ECDSAWithSHA256
}

// signed is [directory.update] for a change that needs the authority's key. The key is opened
// first, so that a person who is asked for a PIN does not hold the lock meanwhile.
func (a *Authority) signed(ctx context.Context, plan func(key crypto.Signer) ([]file, error)) error {
	var key crypto.Signer
	var token *TokenKey
	err := a.dir.view(func() (err error) {
		if a.dir.has(TokenFile) {
			token, err = a.dir.tokenKey()
		} else {
			key, err = a.dir.fileKey()
		}
		return err
	})
	if err != nil {
		return err
	}
	if token != nil {
		var release func()
		key, release, err = token.open(ctx)
		if err != nil {
			return err
		}
		defer release()
	}
	if !certs.HasKey(a.Certificate, key.Public()) {
		return fault.New(fault.CertificateMismatch, "the CA's key is not the one in %s", a.Path(CertificateFile)).
			WithHint("restore the key and the certificate from the same backup")
	}
	return a.dir.update(func() ([]file, error) { return plan(key) })
}

func (d directory) fileKey() (key crypto.Signer, err error) {
	err = d.read(KeyFile, func(text []byte) error {
		found, err := blocks(text, keyBlock)
		if err != nil {
			return err
		}
		// The parser's own message could quote the key's bytes.
		parsed, _ := x509.ParsePKCS8PrivateKey(found[0])
		key, _ = parsed.(crypto.Signer)
		if key == nil {
			return errors.New("it is not a PKCS#8 signing key")
		}
		return nil
	})
	return key, err
}
