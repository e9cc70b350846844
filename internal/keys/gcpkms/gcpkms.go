// Package gcpkms signs with keys in Google Cloud KMS.
//
// Start with [Open]. Credentials are Google's Application Default Credentials. A key that is
// named without a version is pinned to its newest enabled one. Each version has exactly one
// algorithm.
package gcpkms

import (
	"context"
	"encoding/json"
	"encoding/pem"
	"errors"
	"hash/crc32"
	"net/url"
	"path"
	"strconv"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/keys/remote"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/signing"
)

// attempts is how often a signing call is made if its checksums show damage on the way.
const attempts = 3

// algorithms holds the versions' algorithms that Signmill can sign with.
var algorithms = map[string]signing.Algorithm{
	"RSA_SIGN_PSS_2048_SHA256":   signing.PS256,
	"RSA_SIGN_PSS_3072_SHA256":   signing.PS256,
	"RSA_SIGN_PSS_4096_SHA256":   signing.PS256,
	"RSA_SIGN_PSS_4096_SHA512":   signing.PS512,
	"RSA_SIGN_PKCS1_2048_SHA256": signing.RS256,
	"RSA_SIGN_PKCS1_3072_SHA256": signing.RS256,
	"RSA_SIGN_PKCS1_4096_SHA256": signing.RS256,
	"RSA_SIGN_PKCS1_4096_SHA512": signing.RS512,
	"EC_SIGN_P256_SHA256":        signing.ES256,
	"EC_SIGN_P384_SHA384":        signing.ES384,
	"EC_SIGN_ED25519":            signing.EdDSA,
}

// protections leaves out the external levels, where Google does not know how the key is kept.
var protections = map[string]keys.Protection{
	"SOFTWARE":          keys.Software,
	"HSM":               keys.Hardware,
	"HSM_SINGLE_TENANT": keys.Hardware,
}

// Open is a [keys.Opener].
func Open(_ context.Context, name string, settings *config.Token, q *queue.Queue) (keys.Provider, error) {
	s, err := newService(settings)
	if err != nil {
		return nil, err
	}
	return remote.NewProvider(s, s.client, name, settings, q), nil
}

// Find implements [remote.Service].
func (s *service) Find(ctx context.Context, uri keyuri.URI) (*remote.Key, error) {
	if uri.Version == "" {
		newest, err := s.newestVersion(ctx, uri.Name)
		if err != nil {
			return nil, err
		}
		uri.Version = newest
	}
	name := uri.Name + "/cryptoKeyVersions/" + uri.Version
	var answer struct {
		PEM, Algorithm, ProtectionLevel string
		PEMCRC32C                       json.Number
	}
	if err := s.call(ctx, name+"/publicKey", nil, &answer); err != nil {
		return nil, err
	}
	algorithm, known := algorithms[answer.Algorithm]
	if !known {
		return nil, remote.Unsuitable("the key's algorithm is %s", answer.Algorithm)
	}
	block, _ := pem.Decode([]byte(answer.PEM))
	if block == nil || answer.PEMCRC32C != checksum([]byte(answer.PEM)) {
		return nil, s.client.Malformed("the public key does not match its checksum")
	}
	public, err := remote.ParsePublicKey(block.Bytes)
	if err != nil {
		return nil, err
	}
	return &remote.Key{
		URI:        uri,
		Public:     public,
		Protection: protections[answer.ProtectionLevel],
		Algorithms: signing.Allowlist{algorithm},
		Sign: remote.SignEach(func(ctx context.Context, algorithm signing.Algorithm, digest []byte) ([]byte, error) {
			return s.sign(ctx, name, algorithm, digest)
		}),
	}, nil
}

// newestVersion lists a key's versions, since an asymmetric key has no primary one.
func (s *service) newestVersion(ctx context.Context, key string) (string, error) {
	newest := 0
	query := url.Values{"filter": {"state=ENABLED"}}
	for {
		var page struct {
			CryptoKeyVersions []struct{ Name string }
			NextPageToken     string
		}
		if err := s.call(ctx, key+"/cryptoKeyVersions?"+query.Encode(), nil, &page); err != nil {
			return "", err
		}
		for _, version := range page.CryptoKeyVersions {
			if number, err := strconv.Atoi(path.Base(version.Name)); err == nil {
				newest = max(newest, number)
			}
		}
		if page.NextPageToken == "" || page.NextPageToken == query.Get("pageToken") {
			break
		}
		query.Set("pageToken", page.NextPageToken)
	}
	if newest == 0 {
		return "", s.client.Denied(errors.New("it has no enabled version"))
	}
	return strconv.Itoa(newest), nil
}

// sign follows Google's guidelines for data integrity: it discards an answer whose checksums or
// name are wrong, and asks again.
func (s *service) sign(ctx context.Context, name string, algorithm signing.Algorithm, digest []byte) ([]byte, error) {
	request := map[string]any{"data": digest, "dataCrc32c": checksum(digest).String()}
	if algorithm != signing.EdDSA {
		field := "sha" + strconv.Itoa(8*len(digest))
		request = map[string]any{"digest": map[string][]byte{field: digest}, "digestCrc32c": checksum(digest).String()}
	}
	for range attempts {
		var answer struct {
			Name                                     string
			Signature                                []byte
			SignatureCRC32C                          json.Number
			VerifiedDigestCRC32C, VerifiedDataCRC32C bool
		}
		err := s.call(ctx, name+":asymmetricSign", request, &answer)
		if refusal := remote.RefusalOf(err); refusal.Code == "INVALID_ARGUMENT" && refusal.Mentions("checksum") {
			continue
		}
		if err != nil {
			return nil, err
		}
		arrived := answer.VerifiedDigestCRC32C || answer.VerifiedDataCRC32C
		if arrived && answer.SignatureCRC32C == checksum(answer.Signature) && belowProject(answer.Name) == belowProject(name) {
			return answer.Signature, nil
		}
	}
	return nil, fault.New(fault.BadTokenSignature, "%s gave %d answers in a row whose checksums or key name were wrong", s.client.Service, attempts).
		WithHint("check the token's endpoint, and any proxy in between")
}

// belowProject drops the project from a resource name, where it may be an id or a number.
func belowProject(name string) string {
	_, rest, _ := strings.Cut(name, "/locations/")
	return rest
}

func checksum(data []byte) json.Number {
	sum := crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli))
	return json.Number(strconv.FormatUint(uint64(sum), 10))
}
