// Package jose holds the parts of JSON Web Signature (RFC 7515, RFC 7797) that the jws and jades
// formats share: the text of a file, its segments, and the signature value.
package jose

import (
	"bytes"
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"io"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/textfile"
	"github.com/signmill/signmill/signing"
)

// A JWS is held in memory, so its size is bounded.
const (
	MaxAttached = 32 << 20 // of a payload
	MaxFile     = 48 << 20 // of a whole JWS, which has room for such a payload in base64url
)

// ReadText returns a JWS file without the white space around it.
func ReadText(src formats.Source) ([]byte, error) {
	if src.Size() > MaxFile {
		return nil, fault.New(fault.TooLarge, "a JWS is at most %d MiB long", MaxFile>>20).
			WithHint("ask the sender for a detached signature")
	}
	text, err := io.ReadAll(formats.Stream(src))
	if err != nil {
		return nil, err
	}
	// Shells and editors add byte-order marks, and some save UTF-16. Otherwise the bytes stay
	// as they are, since an unencoded payload may be in any character set.
	if len(text) > 1 && (text[0] == 0 || text[1] == 0 || text[0] > 0x7f) {
		text, err = textfile.Decode(text)
		if err != nil {
			return nil, fault.New(fault.MalformedDocument, "not a JWS: %w", err)
		}
	}
	text = bytes.TrimSpace(text)
	if len(text) == 0 {
		return nil, fault.New(fault.EmptyDocument, "the signature is empty")
	}
	return text, nil
}

// ReadPayload reads a document of this size, to be attached, and returns its segment.
func ReadPayload(document io.Reader, size int64) (string, error) {
	if size > MaxAttached {
		return "", fault.New(fault.TooLarge, "an attached JWS holds at most %d MiB", MaxAttached>>20).
			WithHint("make a detached signature")
	}
	payload, err := io.ReadAll(document)
	return EncodeSegment(payload), err
}

// EncodeSegment returns base64url without padding.
func EncodeSegment(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

// DecodeSegment accepts one spelling of each value. Go's decoder alone would skip line breaks.
func DecodeSegment(segment string) ([]byte, error) {
	if strings.ContainsAny(segment, "\r\n") {
		return nil, errors.New("a line break lies within it")
	}
	return base64.RawURLEncoding.Strict().DecodeString(segment)
}

// Thumbprint returns the value of x5t#S256 for a certificate.
func Thumbprint(cert *x509.Certificate) string {
	sum := sha256.Sum256(cert.Raw)
	return EncodeSegment(sum[:])
}

// Algorithm returns the algorithm that a header's alg names.
func Algorithm(name signing.Algorithm) signing.Algorithm {
	if name == "Ed25519" { // its newer name (RFC 9864)
		return signing.EdDSA
	}
	return name
}

// Sign returns the signature segment for a protected header and a payload, both as they are signed.
func Sign(ctx context.Context, signer *signing.Signer, protected string, payload io.Reader) (string, error) {
	key := signer.Certificate().PublicKey
	if signer.Algorithm().CheckCurve(key) != nil {
		return "", fault.New(fault.DisallowedAlgorithm, "JWS has no algorithm for a key on a Brainpool curve").
			WithHint("use the cades, xades or pades format, or a profile with another key")
	}
	signature, err := signer.Sign(ctx, signingInput(protected, payload))
	if err != nil {
		return "", err
	}
	fixed, err := signing.ToFixed(key, signature)
	return EncodeSegment(fixed), err
}

// Verify checks a signature value. It calls payload only once the key and algorithm are known to fit.
func Verify(algorithm signing.Algorithm, key crypto.PublicKey, protected string, payload func() (io.Reader, error), signature []byte) error {
	if err := algorithm.CheckKey(key); err != nil {
		return err
	}
	if err := algorithm.CheckCurve(key); err != nil {
		return err
	}
	signature, err := signing.FromFixed(key, signature)
	if err != nil {
		return err
	}
	signed, err := payload()
	if err != nil {
		return err
	}
	return algorithm.Verify(key, signingInput(protected, signed), signature)
}

// signingInput is what the key signs (RFC 7515 §5.1, RFC 7797 §3).
func signingInput(protected string, payload io.Reader) io.Reader {
	return io.MultiReader(strings.NewReader(protected+"."), payload)
}

// Detached returns a detached document as it is signed, in base64url or as it is.
func Detached(ctx context.Context, document formats.Source, encoded bool) (io.Reader, error) {
	if document == nil {
		return nil, fault.New(fault.SourceNotFound, "the signature is detached, and its document was not given").
			WithHint("put the document beside the signature, or name it as the payload")
	}
	if encoded {
		return Encode(tally.Stream(ctx, document)), nil
	}
	return tally.Stream(ctx, document), nil
}

// CheckCarries fails if a document is given and is not the attached payload. That keeps an
// attached JWS from seeming to vouch for a different file beside it.
func CheckCarries(ctx context.Context, payload []byte, document formats.Source) error {
	if document == nil {
		return nil
	}
	digest, err := signing.PS256.Digest(tally.Stream(ctx, document))
	if err == nil && [sha256.Size]byte(digest) != sha256.Sum256(payload) {
		return fault.New(fault.InvalidSignature, "the JWS carries a payload of its own, which is not this document")
	}
	return err
}
