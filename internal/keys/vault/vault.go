// Package vault signs with keys in the Transit engine of HashiCorp Vault or OpenBao.
//
// Start with [Open]. A key that is named without a version is pinned to the newest one, so a
// rotation in Vault changes nothing until the config is read again.
package vault

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/keys/remote"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/signing"
)

// Open is a [keys.Opener].
func Open(_ context.Context, name string, settings *config.Token, q *queue.Queue) (keys.Provider, error) {
	s, err := newService(settings, q)
	if err != nil {
		return nil, err
	}
	return remote.NewProvider(s, s.client, name, settings, q), nil
}

// Find implements [remote.Service].
func (s *service) Find(ctx context.Context, uri keyuri.URI) (*remote.Key, error) {
	var answer struct {
		Data struct {
			Type            string
			Derived         bool
			SupportsSigning bool                       `json:"supports_signing"`
			LatestVersion   int                        `json:"latest_version"`
			Versions        map[string]json.RawMessage `json:"keys"` // mere numbers for a symmetric key
		}
	}
	if err := s.call(ctx, "keys/"+uri.Name, nil, &answer); err != nil {
		return nil, err
	}
	data := answer.Data
	if !data.SupportsSigning || data.Derived {
		return nil, remote.Unsuitable("the key has type %q, or is derived, and cannot sign under one certificate", data.Type)
	}
	if uri.Version == "" {
		uri.Version = strconv.Itoa(data.LatestVersion)
	}
	var version struct {
		PublicKey string `json:"public_key"`
		Chain     string `json:"certificate_chain"`
	}
	if json.Unmarshal(data.Versions[uri.Version], &version) != nil {
		return nil, s.client.NotFound(fmt.Errorf("it has no version %s, and its newest is %d", uri.Version, data.LatestVersion))
	}
	public, err := parsePublicKey(version.PublicKey)
	if err != nil {
		return nil, err
	}
	key := &remote.Key{
		URI:    uri,
		Public: public,
		Sign: remote.SignEach(func(ctx context.Context, algorithm signing.Algorithm, digest []byte) ([]byte, error) {
			return s.sign(ctx, uri, algorithm, digest)
		}),
	}
	if data.Type != "managed_key" { // which Vault itself keeps elsewhere
		key.Protection = keys.Software
	}
	if version.Chain != "" {
		key.Certificates, err = certs.Load([]byte(version.Chain))
		if err != nil {
			return nil, s.client.Malformed("the key's certificate chain: " + err.Error())
		}
	}
	return key, nil
}

// parsePublicKey reads PEM, or the bare base64 in which Vault gives an Ed25519 key.
func parsePublicKey(text string) (crypto.PublicKey, error) {
	if block, _ := pem.Decode([]byte(text)); block != nil {
		return remote.ParsePublicKey(block.Bytes)
	}
	raw, err := base64.StdEncoding.DecodeString(text)
	if err != nil || len(raw) != ed25519.PublicKeySize {
		return nil, remote.Unsuitable("its public key is of a kind that cannot be used")
	}
	return ed25519.PublicKey(raw), nil
}

func (s *service) sign(ctx context.Context, uri keyuri.URI, algorithm signing.Algorithm, digest []byte) ([]byte, error) {
	request := map[string]any{"input": digest, "key_version": json.Number(uri.Version)}
	if algorithm != signing.EdDSA {
		request["prehashed"] = true
		request["hash_algorithm"] = "sha2-" + strconv.Itoa(8*len(digest))
	}
	switch algorithm.Scheme() {
	case signing.PSS:
		request["signature_algorithm"] = "pss"
		request["salt_length"] = "hash" // the default is the longest that fits, which RFC 7518 §3.5 forbids
	case signing.PKCS1v15:
		request["signature_algorithm"] = "pkcs1v15"
	}
	var answer struct{ Data struct{ Signature string } }
	err := s.call(ctx, "sign/"+uri.Name, request, &answer)
	// The key is gone, or its min_encryption_version has passed the pinned one.
	if refusal := remote.RefusalOf(err); refusal.Status == http.StatusBadRequest && refusal.Mentions("not found", "version") {
		return nil, s.client.Denied(refusal)
	}
	if err != nil {
		return nil, err
	}
	encoded, pinned := strings.CutPrefix(answer.Data.Signature, "vault:v"+uri.Version+":")
	if !pinned {
		return nil, s.client.WrongKey(uri.String())
	}
	signature, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		return nil, s.client.Malformed("the signature is not base64")
	}
	return signature, nil
}
