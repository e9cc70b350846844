package certs

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"

	"github.com/signmill/signmill/signing"
)

// HasKey reports whether a certificate is for a key, which may be nil.
func HasKey(cert *x509.Certificate, key crypto.PublicKey) bool {
	public, ok := key.(interface{ Equal(crypto.PublicKey) bool })
	return ok && public.Equal(cert.PublicKey)
}

// AlgorithmFor returns the algorithm that suits a key, or "" if its type is not known.
func AlgorithmFor(key crypto.PublicKey) signing.Algorithm {
	switch key := key.(type) {
	case *rsa.PublicKey:
		return signing.PS256
	case ed25519.PublicKey:
		return signing.EdDSA
	case *ecdsa.PublicKey:
		switch bits := key.Params().BitSize; {
		case bits <= 256:
			return signing.ES256
		case bits <= 384:
			return signing.ES384
		}
		return signing.ES512
	}
	return ""
}
