package p11

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"math/big"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
)

// PublicKey returns the public half of a private key. Tokens keep it in the private object, in a
// public object, or only in a certificate. Where the objects' names do not settle which it is, a
// trial signature does, among all the token's keys and any others that the caller offers.
func (s *Session) PublicKey(private pkcs11.ObjectHandle, offered ...crypto.PublicKey) (crypto.PublicKey, error) {
	own, key, err := s.namedPublicKey(private)
	if err != nil || key != nil {
		return key, err
	}
	candidates, err := s.publicKeys(func(class uint) Template { return Named(class, nil) })
	if err != nil {
		return nil, err
	}
	candidates = slices.DeleteFunc(append(candidates, offered...), func(k crypto.PublicKey) bool { return !couldPair(own, k) })
	if len(candidates) > 0 && own[pkcs11.CKA_MODULUS] == nil {
		candidates, err = s.provenBySignature(private, own, candidates)
		if err != nil {
			return nil, err
		}
	}
	if len(candidates) == 0 {
		return nil, fault.New(fault.KeyNotFound, "key %s has no public half of a type that signs in token %s", own.Name(), s.pool).
			WithHint("store its certificate with `worker token import-cert`; the types are RSA, P-256, P-384, P-521, Brainpool and Ed25519")
	}
	return candidates[0], nil
}

// IsOtherKey reports whether a private key is known not to go with a public one. It makes no
// trial signature.
func (s *Session) IsOtherKey(private pkcs11.ObjectHandle, public crypto.PublicKey) (bool, error) {
	own, key, err := s.namedPublicKey(private)
	if err != nil {
		return false, err
	}
	if key == nil {
		return !couldPair(own, public), nil
	}
	return !SameKey(key, public), nil
}

// namedPublicKey returns a private key's attributes, and its public half if that is in the object
// itself or is the only key stored under its name.
func (s *Session) namedPublicKey(private pkcs11.ObjectHandle) (Values, crypto.PublicKey, error) {
	own, err := s.Read(private, slices.Concat(keyAttributes, []uint{pkcs11.CKA_LABEL, pkcs11.CKA_ID})...)
	if err != nil {
		return nil, nil, err
	}
	if key := decodePublic(own); key != nil {
		return own, key, nil
	}
	name := own.Name()
	if len(name) == 0 {
		return own, nil, nil
	}
	// The id ties a pair together, and a YubiKey labels each half differently. Where ids are
	// empty, as on AWS CloudHSM, the label does, among the objects whose id is empty too.
	if name["id"] == "" {
		name["id"] = ""
	} else {
		delete(name, "object")
	}
	keys, err := s.publicKeys(func(class uint) Template { return Named(class, name) })
	if err != nil {
		return nil, nil, err
	}
	if len(keys) != 1 || !couldPair(own, keys[0]) {
		return own, nil, nil
	}
	return own, keys[0], nil
}

// publicKeys returns the distinct keys in the public objects and certificates that match.
func (s *Session) publicKeys(match func(class uint) Template) ([]crypto.PublicKey, error) {
	var keys []crypto.PublicKey
	add := func(key crypto.PublicKey) {
		if key != nil && !slices.ContainsFunc(keys, func(k crypto.PublicKey) bool { return SameKey(k, key) }) {
			keys = append(keys, key)
		}
	}
	objects, err := s.Find(match(pkcs11.CKO_PUBLIC_KEY))
	if err != nil {
		return nil, err
	}
	for _, object := range objects {
		values, err := s.Read(object, keyAttributes...)
		if err != nil {
			return nil, err
		}
		add(decodePublic(values))
	}
	stored, err := s.Certificates(match(pkcs11.CKO_CERTIFICATE))
	if err != nil {
		return nil, err
	}
	for _, cert := range stored {
		add(cert.PublicKey)
	}
	return keys, nil
}

// couldPair reports whether a public key has the modulus or the curve of a private object.
func couldPair(private Values, public crypto.PublicKey) bool {
	modulus, params := private[pkcs11.CKA_MODULUS], private[pkcs11.CKA_EC_PARAMS]
	unknown := len(modulus) == 0 && len(params) == 0
	switch public := public.(type) {
	case *rsa.PublicKey:
		return unknown || public.N.Cmp(new(big.Int).SetBytes(modulus)) == 0
	case *ecdsa.PublicKey:
		return unknown || public.Curve == certs.ParseCurve(params)
	case ed25519.PublicKey:
		return unknown || isEd25519(params)
	}
	return false
}

// provenBySignature has an elliptic-curve key sign random bytes, and returns the candidates that
// verify the signature.
func (s *Session) provenBySignature(private pkcs11.ObjectHandle, own Values, candidates []crypto.PublicKey) ([]crypto.PublicKey, error) {
	message := []byte(rand.Text())
	digest := sha256.Sum256(message)
	var signature []byte
	var err error
	if isEd25519(own[pkcs11.CKA_EC_PARAMS]) {
		signature, err = s.trialSignature(private, MechEdDSA, message)
	} else {
		signature, err = s.trialSignature(private, pkcs11.CKM_ECDSA, digest[:])
		if refusesAlgorithm(err) {
			signature, err = s.trialSignature(private, pkcs11.CKM_ECDSA_SHA256, message)
		}
	}
	if refusesAlgorithm(err) { // it is not a key for signing
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(candidates, func(candidate crypto.PublicKey) bool {
		switch key := candidate.(type) {
		case ed25519.PublicKey:
			return !ed25519.Verify(key, message, signature)
		case *ecdsa.PublicKey:
			half := len(signature) / 2
			return !ecdsa.Verify(key, digest[:], new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:]))
		}
		return true
	}), nil
}

func (s *Session) trialSignature(private pkcs11.ObjectHandle, mechanism uint, data []byte) ([]byte, error) {
	values, err := s.Read(private, pkcs11.CKA_ALWAYS_AUTHENTICATE)
	if err != nil {
		return nil, err
	}
	alwaysPIN := values.Bool(pkcs11.CKA_ALWAYS_AUTHENTICATE)
	return s.Sign(private, &pkcs11.Mechanism{Mechanism: mechanism}, alwaysPIN, func() ([]byte, error) {
		return s.API.Sign(s.Handle, data)
	})
}

// Sign starts a signature and takes its first step, which calls C_Sign or C_SignUpdate. Both
// happen in a single [Session.Call], unless the key wants the PIN between them.
func (s *Session) Sign(key pkcs11.ObjectHandle, mechanism *pkcs11.Mechanism, alwaysPIN bool, step func() ([]byte, error)) ([]byte, error) {
	start := func() error { return s.API.SignInit(s.Handle, []*pkcs11.Mechanism{mechanism}, key) }
	if alwaysPIN {
		if err := s.Call(start); err != nil {
			return nil, err
		}
		if err := s.Authorize(); err != nil {
			return nil, err
		}
	}
	var result []byte
	err := s.Call(func() (err error) {
		if !alwaysPIN {
			if err := start(); err != nil {
				return err
			}
		}
		result, err = step()
		return err
	})
	if err != nil {
		return nil, err
	}
	return result, nil
}
