package ca

import (
	"encoding/json"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config/secret"
)

const tokenFileVersion = 1

// TokenKey says where an authority's key is held. It is stored, so it names the PIN's source
// and never the PIN.
type TokenKey struct {
	URI          string        `json:"uri"` // RFC 7512
	Module       string        `json:"module"`
	ModuleSHA256 string        `json:"module_sha256,omitempty"`
	PIN          secret.Source `json:"pin"`
}

type storedTokenKey struct {
	Version int `json:"version"`
	TokenKey
}

func (k *TokenKey) file() (file, error) {
	text, err := json.MarshalIndent(storedTokenKey{tokenFileVersion, *k}, "", "  ")
	return file{name: TokenFile, data: append(text, '\n'), secret: true}, err
}

func (d directory) tokenKey() (*TokenKey, error) {
	var stored storedTokenKey
	err := d.read(TokenFile, func(text []byte) error {
		err := json.Unmarshal(text, &stored)
		if stored.Version > tokenFileVersion {
			return fault.New(fault.NewerFormat, "%s is of version %d", d.join(TokenFile), stored.Version).WithHint("upgrade Signmill")
		}
		if err != nil {
			return err
		}
		return stored.PIN.Validate()
	})
	return &stored.TokenKey, err
}
