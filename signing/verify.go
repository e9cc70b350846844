package signing

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"io"

	"github.com/signmill/signmill/fault"
)

// maxEdDSAMessage bounds memory: Ed25519 reads its message twice, so it cannot stream.
const maxEdDSAMessage = 64 << 20

// Verify checks a signature over a message. A PSS salt must be as long as the hash.
// This is the cryptographic check alone; package trust decides whose key to trust.
func (a Algorithm) Verify(key crypto.PublicKey, message io.Reader, signature []byte) error {
	return a.VerifySalted(key, message, signature, rsa.PSSSaltLengthEqualsHash)
}

// VerifySalted is Verify for formats that state the length of the PSS salt.
func (a Algorithm) VerifySalted(key crypto.PublicKey, message io.Reader, signature []byte, saltLength int) error {
	if err := a.CheckKey(key); err != nil {
		return err
	}
	signed, err := a.prepare(message)
	if err != nil {
		return err
	}
	return a.verify(key, signed, signature, saltLength)
}

// VerifyDigest is VerifySalted for a message that is known only by its digest, which rules out EdDSA.
func (a Algorithm) VerifyDigest(key crypto.PublicKey, digest, signature []byte, saltLength int) error {
	if err := a.CheckKey(key); err != nil {
		return err
	}
	if a == EdDSA {
		return fault.New(fault.UnsupportedDocument, "an EdDSA signature without signed attributes cannot be checked as a stream")
	}
	return a.verify(key, digest, signature, saltLength)
}

func (a Algorithm) verify(key crypto.PublicKey, signed, signature []byte, saltLength int) error {
	if !a.holds(key, signed, signature, saltLength) {
		return fault.New(fault.InvalidSignature, "the signature does not match what was signed").
			WithHint("the document or its signature was changed; ask the sender for the original")
	}
	return nil
}

// prepare returns what the scheme signs: the message's digest, or for EdDSA the message.
func (a Algorithm) prepare(message io.Reader) ([]byte, error) {
	if a != EdDSA {
		return a.Digest(message)
	}
	whole, err := io.ReadAll(io.LimitReader(message, maxEdDSAMessage+1))
	if len(whole) > maxEdDSAMessage {
		return nil, fault.New(fault.TooLarge, "EdDSA signs at most %d MiB directly", maxEdDSAMessage>>20).
			WithHint("use the cades format, which signs a digest, or another algorithm")
	}
	return whole, err
}

func (a Algorithm) holds(key crypto.PublicKey, signed, signature []byte, saltLength int) bool {
	switch key := key.(type) {
	case *rsa.PublicKey:
		if key.E > maxUsualExponent {
			return a.holdsWithLargeExponent(key, signed, signature, saltLength)
		}
		if a.Scheme() == PSS {
			return rsa.VerifyPSS(key, a.Hash(), signed, signature, &rsa.PSSOptions{SaltLength: saltLength}) == nil
		}
		return rsa.VerifyPKCS1v15(key, a.Hash(), signed, signature) == nil
	case *ecdsa.PublicKey:
		return ecdsa.VerifyASN1(key, signed, signature)
	case ed25519.PublicKey:
		return ed25519.Verify(key, signed, signature)
	}
	return false
}
