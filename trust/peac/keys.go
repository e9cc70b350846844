package peac

import (
	"crypto"
	"encoding/base64"
	"errors"
	"slices"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/json"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/signing"
)

// thumbprintOf returns a key's pin: its RFC 7638 thumbprint, in base64url (§7.4).
func thumbprintOf(key crypto.PublicKey) (string, error) {
	sum, err := (&jose.JSONWebKey{Key: key}).Thumbprint(crypto.SHA256)
	return base64.RawURLEncoding.EncodeToString(sum), err
}

// keySet is the signing keys of one issuer.
type keySet []jose.JSONWebKey

// parseKeySet holds a JWKS to the limits, wherever it came from.
func parseKeySet(text []byte, l limits) (keySet, error) {
	if len(text) > l.JWKSBytes {
		return nil, exceeds("the JWKS", "max_jwks_bytes", l.JWKSBytes)
	}
	var document struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := json.Unmarshal(text, &document); err != nil || document.Keys == nil {
		return nil, errors.New(`the JWKS is not a JSON object with a list of "keys"`)
	}
	if len(document.Keys) > l.JWKSKeys {
		return nil, exceeds("the JWKS", "max_jwks_keys", l.JWKSKeys)
	}
	var set keySet
	for _, text := range document.Keys {
		// Keys of unknown kinds are skipped (RFC 7517 §5), and so is a published private key.
		var key jose.JSONWebKey
		if key.UnmarshalJSON(text) == nil && key.IsPublic() && (key.Use == "" || key.Use == "sig") {
			set = append(set, key)
		}
	}
	return set, nil
}

// find returns the key that a signature names, or nil.
func (s keySet) find(sig *formats.Signature) crypto.PublicKey {
	i := slices.IndexFunc(s, func(key jose.JSONWebKey) bool {
		algorithm := signing.Algorithm(key.Algorithm)
		if algorithm == "Ed25519" { // RFC 9864
			algorithm = signing.EdDSA
		}
		return key.KeyID == sig.KeyID && (algorithm == "" || algorithm == sig.Algorithm) &&
			fault.CodeOf(sig.Algorithm.CheckKey(key.Key)) != fault.CertificateMismatch
	})
	if i < 0 {
		return nil
	}
	return s[i].Key
}

// pinned reports whether a key, under the name that a receipt gives it, matches a pin.
func pinned(pins []pin, key crypto.PublicKey, keyID string) bool {
	if key == nil || len(pins) == 0 {
		return false
	}
	thumbprint, err := thumbprintOf(key)
	return err == nil && slices.ContainsFunc(pins, func(p pin) bool {
		return p.Thumbprint == thumbprint && (p.KeyID == "" || p.KeyID == keyID)
	})
}

func exceeds(what, limit string, value int) error {
	return fault.New(fault.TooLarge, "%s exceeds the policy's %s of %d", what, limit, value).
		WithHint("raise limits.%s if this is expected", limit)
}
