package hsm

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	_ "crypto/sha256" // registers the hashes of the table
	_ "crypto/sha512"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11"
)

// hashes gives the PKCS#11 names that go with each hash, and the start of its DigestInfo
// (RFC 8017 §9.2).
var hashes = map[crypto.Hash]struct {
	digest, mgf, pss, pkcs1, ecdsa uint
	digestInfo                     string
}{
	crypto.SHA256: {
		pkcs11.CKM_SHA256, pkcs11.CKG_MGF1_SHA256, pkcs11.CKM_SHA256_RSA_PKCS_PSS, pkcs11.CKM_SHA256_RSA_PKCS, pkcs11.CKM_ECDSA_SHA256,
		"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
	},
	crypto.SHA384: {
		pkcs11.CKM_SHA384, pkcs11.CKG_MGF1_SHA384, pkcs11.CKM_SHA384_RSA_PKCS_PSS, pkcs11.CKM_SHA384_RSA_PKCS, pkcs11.CKM_ECDSA_SHA384,
		"\x30\x41\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x02\x05\x00\x04\x30",
	},
	crypto.SHA512: {
		pkcs11.CKM_SHA512, pkcs11.CKG_MGF1_SHA512, pkcs11.CKM_SHA512_RSA_PKCS_PSS, pkcs11.CKM_SHA512_RSA_PKCS, pkcs11.CKM_ECDSA_SHA512,
		"\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40",
	},
}

// mechanism is the way to have the token make one kind of signature.
type mechanism struct {
	id        uint
	parameter []byte
	combined  bool   // the token hashes the message itself
	prefix    string // what a raw mechanism wants before the digest
}

// choose prefers the raw mechanism, which signs a digest. With it no document is sent to the token,
// and no session is held while one is read.
func (k *Key) choose(opts crypto.SignerOpts) (mechanism, error) {
	hash := opts.HashFunc()
	if _, ok := k.public.(ed25519.PublicKey); ok {
		if ed, _ := opts.(*ed25519.Options); hash != 0 || ed != nil && ed.Context != "" {
			return mechanism{}, k.cannot("with Ed25519ph or Ed25519ctx")
		}
		if !slices.Contains(k.mechanisms, p11.MechEdDSA) {
			return mechanism{}, k.cannot("with EdDSA")
		}
		return mechanism{id: p11.MechEdDSA}, nil
	}
	names, ok := hashes[hash]
	if !ok {
		return mechanism{}, k.cannot("with a hash other than SHA-256, SHA-384 or SHA-512")
	}
	scheme := "RSA PKCS#1 v1.5"
	raw := mechanism{id: pkcs11.CKM_RSA_PKCS, prefix: names.digestInfo}
	combined := names.pkcs1
	if _, ok := k.public.(*ecdsa.PublicKey); ok {
		scheme = "ECDSA"
		raw = mechanism{id: pkcs11.CKM_ECDSA}
		combined = names.ecdsa
	} else if pss, ok := opts.(*rsa.PSSOptions); ok {
		salt := pss.SaltLength
		if salt <= 0 { // the longest salt, Go's "auto", is refused by many tokens and validators
			salt = hash.Size()
		}
		scheme = "RSA-PSS"
		raw = mechanism{id: pkcs11.CKM_RSA_PKCS_PSS, parameter: pkcs11.NewPSSParams(names.digest, names.mgf, uint(salt))}
		combined = names.pss
	}
	switch {
	case slices.Contains(k.mechanisms, raw.id):
		return raw, nil
	case slices.Contains(k.mechanisms, combined):
		return mechanism{id: combined, parameter: raw.parameter, combined: true}, nil
	case raw.id == pkcs11.CKM_RSA_PKCS_PSS && k.allows(combined):
		// tpm2-pkcs11 makes these signatures without listing the mechanism, though not of a bare
		// digest. A token that cannot make them says so.
		return mechanism{id: combined, parameter: raw.parameter, combined: true}, nil
	}
	return mechanism{}, k.cannot("with " + scheme + " and " + hash.String())
}

// TokenHashes reports whether [Key.SignStream] passes its message through the token, and so holds
// a session while it reads.
func (k *Key) TokenHashes(opts crypto.SignerOpts) bool {
	m, _ := k.choose(opts) // signing reports the error
	return m.combined
}

func (k *Key) cannot(what string) *fault.Error {
	return fault.New(fault.DisallowedAlgorithm, "key %s in token %s cannot sign %s", k.uri, k.pool, what).
		WithHint("choose an algorithm that the token offers and that the key was made for")
}
