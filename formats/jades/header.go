package jades

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/jose"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// header is the protected header. The parameters that point to a key (jwk, jku, x5u) are left
// out on purpose: a sender must not choose what it is checked against.
type header struct {
	Algorithm signing.Algorithm `json:"alg"`
	Encoded   *bool             `json:"b64"`
	Critical  []string          `json:"crit"`
	KeyID     string            `json:"kid"`

	Chain       [][]byte     `json:"x5c"`
	Thumbprint  string       `json:"x5t#S256"`
	OtherDigest *certDigest  `json:"x5t#o"`
	Digests     []certDigest `json:"sigX5ts"` // the signer's first

	IssuedAt    *float64 `json:"iat"`
	SigningTime string   `json:"sigT"` // the older way to say the same
	Expires     *float64 `json:"exp"`

	Detached          *detachedObjects `json:"sigD"`
	ContentTimestamps timestamps       `json:"adoTst"`

	parameters object
}

// certDigest names a certificate by its digest.
type certDigest struct {
	Hash   string `json:"digAlg"`
	Digest string `json:"digVal"`
}

// etsiParameters are the protected parameters that JAdES adds to JWS (§5.2).
var etsiParameters = []string{"sigT", "x5t#o", "sigX5ts", "srCms", "sigPl", "srAts", "adoTst", "sigPId", "sigD"}

// understood are the other parameters that crit may name. RFC 7515 tells producers not to list
// its own there, but early editions of JAdES had them do so.
var understood = []string{"alg", "b64", "crit", "cty", "etsiU", "exp", "iat", "kid", "typ", "x5c", "x5t", "x5t#S256", "x5u"}

// isJAdES tells a JAdES header from that of a plain JWS.
func isJAdES(parameters object) bool {
	return slices.ContainsFunc(etsiParameters, parameters.has) || parameters.has("iat") && parameters.has("x5t#S256")
}

func decodeHeader(protected string) (parameters object, err error) {
	text, err := jose.DecodeSegment(protected)
	if err != nil {
		return nil, err
	}
	err = decode(text, &parameters)
	return parameters, err
}

func readHeader(protected string, unprotected object) (*header, error) {
	parameters, err := decodeHeader(protected)
	if err != nil {
		return nil, err
	}
	h := &header{parameters: parameters}
	if err := decode(parameters.encode(), h); err != nil {
		return nil, err
	}
	if h.Algorithm == "" {
		return nil, errors.New(`it has no "alg"`)
	}
	h.Algorithm = jose.Algorithm(h.Algorithm)
	for _, name := range unprotected.names() {
		// A reader that merges the two headers must not see anything else (RFC 7515 §7.2.1).
		if parameters.has(name) || name == "b64" || name == "crit" {
			return nil, fmt.Errorf("%.64q may not be in its unprotected part", name)
		}
	}
	return h, h.checkCritical()
}

// checkCritical applies RFC 7515 §4.1.11 and RFC 7797 §6.
func (h *header) checkCritical() error {
	for _, name := range h.Critical {
		if !slices.Contains(etsiParameters, name) && !slices.Contains(understood, name) {
			return fault.New(fault.UnsupportedDocument, "it marks %.64q as critical, which is not understood", name)
		}
	}
	// If this were honoured without crit, two verifiers could take different payloads from one signature.
	if !h.encoded() && !slices.Contains(h.Critical, "b64") {
		return errors.New(`it has "b64": false without naming that in "crit"`)
	}
	return nil
}

func (h *header) encoded() bool { return h.Encoded == nil || *h.Encoded }

// claimedTime is zero if the header claims none that can be read.
func (h *header) claimedTime() time.Time {
	if h.IssuedAt != nil {
		return numericDate(h.IssuedAt)
	}
	claimed, _ := time.Parse(time.RFC3339, h.SigningTime)
	return claimed
}

// numericDate reads seconds since 1970 (RFC 7519 §2), kept within the years that a report can print.
func numericDate(seconds *float64) time.Time {
	if seconds == nil {
		return time.Time{}
	}
	const endOf9999 = 253402300799
	return time.Unix(int64(min(max(*seconds, 0), endOf9999)), 0).UTC()
}

// references returns the digests by which the header names the signer's certificate.
func (h *header) references() (all []certDigest) {
	if h.Thumbprint != "" {
		all = append(all, certDigest{"S256", h.Thumbprint})
	}
	if h.OtherDigest != nil {
		all = append(all, *h.OtherDigest)
	}
	if len(h.Digests) > 0 {
		all = append(all, h.Digests[0])
	}
	return all
}

// names reports whether every reference in the header fits cert.
func (h *header) names(cert *x509.Certificate) bool {
	for _, reference := range h.references() {
		hash := hashNamed(reference.Hash)
		if hash == 0 || !sameDigest(reference.Digest, certs.Sum(hash, cert.Raw)) {
			return false
		}
	}
	return true
}

// hashNamed returns the hash of a name from annex E, or of the XML-DSig URI that drafts used.
// It is zero for any other.
func hashNamed(name string) crypto.Hash {
	_, fragment, _ := strings.Cut(name, "#")
	for hash, names := range map[crypto.Hash][]string{
		crypto.SHA256:   {"s256", "sha256", "sha-256"},
		crypto.SHA384:   {"s384", "sha384", "sha-384"},
		crypto.SHA512:   {"s512", "sha512", "sha-512"},
		crypto.SHA3_256: {"s3-256", "sha3-256"},
		crypto.SHA3_384: {"s3-384", "sha3-384"},
		crypto.SHA3_512: {"s3-512", "sha3-512"},
	} {
		if slices.Contains(names, strings.ToLower(name)) || slices.Contains(names, fragment) {
			return hash
		}
	}
	return 0
}

// sameDigest compares a digest with its text in either base64 alphabet.
func sameDigest(text string, digest []byte) bool {
	decoded, err := decodeBase64(text)
	return err == nil && bytes.Equal(decoded, digest)
}

// decodeBase64 reads either alphabet, padded or not. Producers mix them up in values within a header.
func decodeBase64(text string) ([]byte, error) {
	return base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_", "=", "").Replace(text))
}

// policy returns the identifier of the signature policy, or "" if the header names none.
func (h *header) policy() string {
	var policy struct {
		ID struct {
			ID string `json:"id"`
		} `json:"id"`
	}
	if !h.parameters.has("sigPId") {
		return ""
	}
	if h.parameters.get("sigPId", &policy) != nil || policy.ID.ID == "" {
		return "sigPId"
	}
	return policy.ID.ID
}
