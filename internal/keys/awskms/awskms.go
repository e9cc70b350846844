// Package awskms signs with asymmetric keys in AWS KMS.
//
// Start with [Open]. Credentials come from the AWS SDK's default chain. A key is pinned by its
// ARN, so an alias that is moved later changes nothing.
package awskms

import (
	"context"
	"slices"
	"strings"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/keys/remote"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/signing"
)

// algorithms holds the name that KMS has for each algorithm.
var algorithms = map[signing.Algorithm]string{
	signing.PS256: "RSASSA_PSS_SHA_256",
	signing.PS384: "RSASSA_PSS_SHA_384",
	signing.PS512: "RSASSA_PSS_SHA_512",
	signing.RS256: "RSASSA_PKCS1_V1_5_SHA_256",
	signing.RS384: "RSASSA_PKCS1_V1_5_SHA_384",
	signing.RS512: "RSASSA_PKCS1_V1_5_SHA_512",
	signing.ES256: "ECDSA_SHA_256",
	signing.ES384: "ECDSA_SHA_384",
	signing.ES512: "ECDSA_SHA_512",
	signing.EdDSA: "ED25519_SHA_512",
}

// Open is a [keys.Opener].
func Open(ctx context.Context, name string, settings *config.Token, q *queue.Queue) (keys.Provider, error) {
	s, err := newService(ctx, settings)
	if err != nil {
		return nil, err
	}
	return remote.NewProvider(s, s.client, name, settings, q), nil
}

// Find implements [remote.Service].
func (s *service) Find(ctx context.Context, uri keyuri.URI) (*remote.Key, error) {
	var answer struct {
		KeyID             string `json:"KeyId"`
		PublicKey         []byte
		KeyUsage          string
		SigningAlgorithms []string
	}
	target, err := s.locate(uri)
	if err != nil {
		return nil, err
	}
	if err := s.call(ctx, target, "GetPublicKey", map[string]string{"KeyId": uri.Name}, &answer); err != nil {
		return nil, err
	}
	if !strings.HasPrefix(answer.KeyID, "arn:") || !strings.Contains(answer.KeyID, ":key/") {
		return nil, s.client.Malformed("it lacks the key's ARN")
	}
	if answer.KeyUsage != "SIGN_VERIFY" {
		return nil, remote.Unsuitable("the key's usage is %s, not SIGN_VERIFY", answer.KeyUsage)
	}
	public, err := remote.ParsePublicKey(answer.PublicKey)
	if err != nil {
		return nil, err
	}
	uri.Name = answer.KeyID
	key := &remote.Key{
		URI:        uri,
		Public:     public,
		Protection: keys.Hardware, // KMS keeps every asymmetric key in its HSMs, and has no other kind
		Sign: remote.SignEach(func(ctx context.Context, algorithm signing.Algorithm, digest []byte) ([]byte, error) {
			return s.sign(ctx, target, uri.Name, algorithm, digest)
		}),
	}
	for _, algorithm := range signing.All() {
		if slices.Contains(answer.SigningAlgorithms, algorithms[algorithm]) {
			key.Algorithms = append(key.Algorithms, algorithm)
		}
	}
	return key, nil
}

func (s *service) sign(ctx context.Context, target location, arn string, algorithm signing.Algorithm, digest []byte) ([]byte, error) {
	messageType := "DIGEST" // or KMS would hash the digest again
	if algorithm == signing.EdDSA {
		messageType = "RAW"
	}
	request := map[string]any{"KeyId": arn, "Message": digest, "MessageType": messageType, "SigningAlgorithm": algorithms[algorithm]}
	var answer struct {
		KeyID     string `json:"KeyId"`
		Signature []byte
	}
	if err := s.call(ctx, target, "Sign", request, &answer); err != nil {
		return nil, err
	}
	if answer.KeyID != arn {
		return nil, s.client.WrongKey(arn)
	}
	return answer.Signature, nil
}
