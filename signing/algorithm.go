// Package signing makes and checks raw signatures, whatever the format around them.
//
// Start with [NewSigner], which binds a [Key] to an [Algorithm] and a certificate chain, and
// with [Algorithm.Verify]. The algorithm fixes the hash, and messages are read as streams.
// ECDSA signatures are DER here; [ToFixed] and [FromFixed] convert to and from the r‖s form
// of JWS and XML-DSig.
package signing

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	_ "crypto/sha256" // registers the hashes of the table
	_ "crypto/sha512"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
)

// Algorithm is a signature algorithm, by its JOSE name (RFC 7518). Any other value, such as
// "none", names an algorithm that is never allowed.
type Algorithm string

// The algorithms that can be allowed.
const (
	PS256 Algorithm = "PS256"
	PS384 Algorithm = "PS384"
	PS512 Algorithm = "PS512"
	RS256 Algorithm = "RS256"
	RS384 Algorithm = "RS384"
	RS512 Algorithm = "RS512"
	ES256 Algorithm = "ES256"
	ES384 Algorithm = "ES384"
	ES512 Algorithm = "ES512"
	EdDSA Algorithm = "EdDSA"
)

// Scheme is the signature scheme of an algorithm, apart from its hash.
type Scheme int

// The schemes. An unknown algorithm has scheme zero.
const (
	PSS Scheme = iota + 1
	PKCS1v15
	ECDSA
	Ed25519
)

type parameters struct {
	scheme Scheme
	hash   crypto.Hash
	curve  string // the curve that JOSE requires; CMS and XML-DSig allow any curve with any hash
}

var table = map[Algorithm]parameters{
	PS256: {PSS, crypto.SHA256, ""},
	PS384: {PSS, crypto.SHA384, ""},
	PS512: {PSS, crypto.SHA512, ""},
	RS256: {PKCS1v15, crypto.SHA256, ""},
	RS384: {PKCS1v15, crypto.SHA384, ""},
	RS512: {PKCS1v15, crypto.SHA512, ""},
	ES256: {ECDSA, crypto.SHA256, "P-256"},
	ES384: {ECDSA, crypto.SHA384, "P-384"},
	ES512: {ECDSA, crypto.SHA512, "P-521"},
	EdDSA: {Ed25519, crypto.SHA512, ""},
}

const minRSABits = 2048

// Scheme returns the algorithm's scheme.
func (a Algorithm) Scheme() Scheme { return table[a].scheme }

// Hash returns the hash that goes with the algorithm. EdDSA signs the message itself; its
// hash is SHA-512, which formats use for content digests (RFC 8419 §3.1).
func (a Algorithm) Hash() crypto.Hash { return table[a].hash }

// Find returns the algorithm with this scheme and hash, if there is one.
func Find(scheme Scheme, hash crypto.Hash) (Algorithm, bool) {
	for a, p := range table {
		if p.scheme == scheme && p.hash == hash {
			return a, true
		}
	}
	return "", false
}

// Digest hashes a stream with the algorithm's hash.
func (a Algorithm) Digest(message io.Reader) ([]byte, error) {
	if a.Scheme() == 0 {
		return nil, All().Check(a)
	}
	h := a.Hash().New()
	// Copying to io.Discard uses a pooled buffer, where copying to h would allocate one.
	if _, err := io.Copy(io.Discard, io.TeeReader(message, h)); err != nil {
		return nil, err
	}
	return h.Sum(nil), nil
}

// CheckKey reports whether a signature with this algorithm and key can be verified: the
// algorithm is known, and the key is of its type and strong enough.
func (a Algorithm) CheckKey(key crypto.PublicKey) error {
	scheme := a.Scheme()
	if scheme == 0 {
		return All().Check(a)
	}
	fits := false
	switch key := key.(type) {
	case *rsa.PublicKey:
		if bits := key.N.BitLen(); bits < minRSABits {
			return fault.New(fault.DisallowedAlgorithm, "the RSA key has %d bits", bits).
				WithHint("use a key of %d bits or more", minRSABits)
		}
		fits = scheme == PSS || scheme == PKCS1v15
	case *ecdsa.PublicKey:
		fits = scheme == ECDSA
	case ed25519.PublicKey:
		fits = scheme == Ed25519 && len(key) == ed25519.PublicKeySize
	}
	if !fits {
		return fault.New(fault.CertificateMismatch, "algorithm %s does not fit a key of type %T", a, key).
			WithHint("PS and RS need an RSA key, ES an elliptic-curve key, and EdDSA an Ed25519 key")
	}
	return nil
}

// CheckCurve reports whether an ECDSA key is on the curve that JOSE pairs with the algorithm.
func (a Algorithm) CheckCurve(key crypto.PublicKey) error {
	if key, ok := key.(*ecdsa.PublicKey); ok && key.Params().Name != table[a].curve {
		return fault.New(fault.CertificateMismatch, "algorithm %s does not fit a key on curve %s", a, key.Params().Name).
			WithHint("ES256 needs P-256, ES384 needs P-384, and ES512 needs P-521; a Brainpool key takes the one of its size, and cannot sign a JWS")
	}
	return nil
}

// checkSigningCurve is CheckCurve for any format. It also allows the Brainpool curve (RFC 5639)
// that is as large as the algorithm's hash.
func (a Algorithm) checkSigningCurve(key crypto.PublicKey) error {
	if key, ok := key.(*ecdsa.PublicKey); ok {
		curve := key.Params()
		if strings.HasPrefix(curve.Name, "brainpool") && curve.BitSize == 8*a.Hash().Size() {
			return nil
		}
	}
	return a.CheckCurve(key)
}

// Allowlist is the set of algorithms that a deployment accepts.
type Allowlist []Algorithm

// All returns every algorithm that can be allowed.
func All() Allowlist { return slices.Sorted(maps.Keys(table)) }

// Check refuses an algorithm that is not on the list, or that no list can allow.
func (l Allowlist) Check(a Algorithm) error {
	if a.Scheme() == 0 || !slices.Contains(l, a) {
		return fault.New(fault.DisallowedAlgorithm, "algorithm %q is not allowed", a).WithHint("the allowed algorithms are %v", l)
	}
	return nil
}
