package certs

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"io"
	"math/big"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/signing"
)

// Verify checks a signature that was made in this way.
func (m Method) Verify(key crypto.PublicKey, message io.Reader, signature []byte) error {
	if m.Algorithm == signing.EdDSA {
		return m.Algorithm.Verify(key, message, signature)
	}
	digest, err := m.Algorithm.Digest(message)
	if err != nil {
		return err
	}
	return m.VerifyDigest(key, digest, signature)
}

// VerifyDigest is Verify for a message that is known only by its digest.
func (m Method) VerifyDigest(key crypto.PublicKey, digest, signature []byte) error {
	rsaKey, isRSA := key.(*rsa.PublicKey)
	switch {
	case m.plain && len(signature)%2 == 0:
		half := len(signature) / 2
		r := new(big.Int).SetBytes(signature[:half])
		s := new(big.Int).SetBytes(signature[half:])
		signature = ber.Seq(ber.BigInt(r), ber.BigInt(s))
	case isRSA && len(signature) < rsaKey.Size(): // some signers drop leading zeros
		signature = append(make([]byte, rsaKey.Size()-len(signature)), signature...)
	}
	err := m.Algorithm.VerifyDigest(key, digest, signature, m.salt)
	if isRSA && m.Algorithm.Scheme() == signing.PKCS1v15 && fault.CodeOf(err) == fault.InvalidSignature {
		// Some cards leave the NULL out of the DigestInfo (RFC 8017 appendix B.1).
		info := ber.Seq(HashID(m.Algorithm.Hash()), ber.Octets(digest))
		if rsa.VerifyPKCS1v15(rsaKey, 0, info, signature) == nil {
			return nil
		}
	}
	return err
}

// CheckSigned checks the signature of a DER certificate, CRL, request or BasicOCSPResponse,
// which all begin with the signed part, the algorithm and the signature.
func CheckSigned(der []byte, signer *x509.Certificate) error {
	r := ber.NewReader(der)
	fields := r.Enter(ber.Sequence)
	signed := fields.Next(ber.Sequence)
	how := ReadMethod(fields.Next(ber.Sequence), 0)
	signature := fields.Any().Bits()
	if r.Err() != nil {
		return fault.New(fault.InvalidSignature, "the signed structure is damaged: %w", r.Err())
	}
	return how.Verify(signer.PublicKey, bytes.NewReader(signed.Raw), signature)
}
