// Package azurekms signs with keys in Azure Key Vault and Azure Managed HSM, which have one API.
//
// Start with [Open]. Credentials come from azidentity's DefaultAzureCredential. A key that is
// named without a version is pinned to the one that is current when it is loaded.
package azurekms

import (
	"cmp"
	"context"
	"crypto"
	"encoding/base64"
	"encoding/json"
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/keys/remote"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/signing"
)

// Open is a [keys.Opener].
func Open(_ context.Context, name string, settings *config.Token, q *queue.Queue) (keys.Provider, error) {
	s, err := newService(settings)
	if err != nil {
		return nil, err
	}
	return remote.NewProvider(s, s.client, name, settings, q), nil
}

// webKey is the JSON Web Key in Key Vault's answer.
type webKey struct {
	ID         string   `json:"kid"`
	Type       string   `json:"kty"`
	Operations []string `json:"key_ops"`
	Curve      string   `json:"crv"`
	N, E, X, Y string
}

// Find implements [remote.Service].
func (s *service) Find(ctx context.Context, uri keyuri.URI) (*remote.Key, error) {
	var answer struct {
		Key        webKey
		Attributes struct{ Enabled *bool }
	}
	if err := s.call(ctx, uri, "", nil, &answer); err != nil {
		return nil, err
	}
	uri.Version = versionIn(answer.Key.ID, uri)
	switch {
	case uri.Version == "":
		return nil, s.client.Malformed("it is not about a version of this key")
	case !slices.Contains(answer.Key.Operations, "sign"):
		return nil, remote.Unsuitable("the key's operations are %v, without sign", answer.Key.Operations)
	case answer.Attributes.Enabled != nil && !*answer.Attributes.Enabled:
		return nil, s.client.Denied(errors.New("it is disabled"))
	}
	public, err := answer.Key.public()
	if err != nil {
		return nil, err
	}
	protection := keys.Software
	if strings.HasSuffix(answer.Key.Type, "-HSM") {
		protection = keys.Hardware
	}
	return &remote.Key{
		URI:        uri,
		Public:     public,
		Protection: protection,
		Sign: remote.SignEach(func(ctx context.Context, algorithm signing.Algorithm, digest []byte) ([]byte, error) {
			return s.sign(ctx, uri, public, algorithm, digest)
		}),
	}, nil
}

// versionIn returns the version in a key identifier, https://VAULT/keys/NAME/VERSION, or "" if
// that names another key or version than uri. Key Vault ignores case in names.
func versionIn(id string, uri keyuri.URI) string {
	version := path.Base(id)
	if !strings.HasSuffix(strings.ToLower(id), strings.ToLower("/keys/"+uri.Name+"/"+cmp.Or(uri.Version, version))) {
		return ""
	}
	return cmp.Or(uri.Version, version)
}

func (k webKey) public() (crypto.PublicKey, error) {
	members := map[string]string{"kty": strings.TrimSuffix(k.Type, "-HSM"), "crv": k.Curve}
	for name, value := range map[string]string{"n": k.N, "e": k.E, "x": k.X, "y": k.Y} {
		members[name] = strings.TrimRight(value, "=")
	}
	plain, err := json.Marshal(members)
	if err != nil {
		return nil, err
	}
	var parsed jose.JSONWebKey
	if err := parsed.UnmarshalJSON(plain); err != nil || !parsed.IsPublic() {
		return nil, remote.Unsuitable("a key of type %s cannot be used", strings.TrimSpace(k.Type+" "+k.Curve))
	}
	return parsed.Key, nil
}

func (s *service) sign(ctx context.Context, uri keyuri.URI, public crypto.PublicKey, algorithm signing.Algorithm, digest []byte) ([]byte, error) {
	request := map[string]string{"alg": string(algorithm), "value": base64.RawURLEncoding.EncodeToString(digest)}
	var answer struct {
		ID    string `json:"kid"`
		Value string
	}
	if err := s.call(ctx, uri, "sign", request, &answer); err != nil {
		return nil, err
	}
	if versionIn(answer.ID, uri) == "" {
		return nil, s.client.WrongKey(uri.String())
	}
	signature, err := base64.RawURLEncoding.DecodeString(strings.TrimRight(answer.Value, "="))
	if err != nil {
		return nil, s.client.Malformed("the signature is not base64url")
	}
	signature, err = signing.FromFixed(public, signature) // ECDSA comes as r‖s
	if err != nil {
		return nil, s.client.Malformed(err.Error())
	}
	return signature, nil
}
