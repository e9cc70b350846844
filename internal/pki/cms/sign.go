package cms

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// Sign returns a detached signature with the signer's chain. The digest is the content's, by
// signer.Algorithm().Hash(). A zero signingTime is left out, as PAdES requires. more holds further
// signed attributes, any of which may be nil.
func Sign(ctx context.Context, signer *signing.Signer, digest []byte, signingTime time.Time, more ...[]byte) (*SignedData, error) {
	return sign(ctx, signer, oidData, digest, signingTime, more...)
}

func sign(ctx context.Context, signer *signing.Signer, contentType string, digest []byte, signingTime time.Time, more ...[]byte) (*SignedData, error) {
	hash := signer.Algorithm().Hash()
	if len(digest) != hash.Size() {
		return nil, fault.New(fault.Internal, "a digest of %d bytes is not one of %v", len(digest), hash)
	}
	attrs := signedAttrs(signer.Certificate(), contentType, digest, signingTime, more)
	signature, err := signer.Sign(ctx, bytes.NewReader(attrs))
	if err != nil {
		return nil, err
	}
	return assemble(signer, contentType, attrs, signature), nil
}

// MaxSize bounds the encoded size of what [Sign] returns. A further attribute adds its length,
// and a timestamp its token's length and at most [TimestampOverhead].
func MaxSize(signer *signing.Signer) int {
	const fixed = 640 // identifiers, lengths, digests and the signing time
	leaf := signer.Certificate()
	signature := 141 // ECDSA on P-521
	if key, ok := leaf.PublicKey.(*rsa.PublicKey); ok {
		signature = key.Size()
	}
	size := fixed + signature + 2*(len(leaf.RawIssuer)+leaf.SerialNumber.BitLen()/8)
	for _, cert := range signer.Chain() {
		size += len(cert.Raw)
	}
	return size
}

// TimestampOverhead bounds the bytes that wrap a token in a signature.
const TimestampOverhead = 48

func signedAttrs(cert *x509.Certificate, contentType string, digest []byte, signingTime time.Time, more [][]byte) []byte {
	// ESSCertIDv2 (RFC 5035 §4). DER leaves out its hash algorithm, SHA-256 being the default.
	issuerSerial := ber.Seq(ber.Seq(ber.Encode(ber.Context+4, cert.RawIssuer)), ber.BigInt(cert.SerialNumber))
	certID := ber.Seq(ber.Octets(certs.Sum(crypto.SHA256, cert.Raw)), issuerSerial)
	attrs := [][]byte{
		attribute(oidContentType, ber.OID(contentType)),
		attribute(oidMessageDigest, ber.Octets(digest)),
		attribute(oidSigningCertV2, ber.Seq(ber.Seq(certID))),
	}
	if !signingTime.IsZero() {
		t := signingTime.UTC()
		value := ber.Time(t)
		if t.Year() >= 1950 && t.Year() < 2050 { // RFC 5652 §11.3
			value = ber.Encode(ber.UTCTime, t.AppendFormat(nil, "060102150405Z"))
		}
		attrs = append(attrs, attribute(oidSigningTime, value))
	}
	return ber.SetOf(ber.Set, append(attrs, more...)...)
}

func assemble(signer *signing.Signer, contentType string, attrs, signature []byte) *SignedData {
	leaf := signer.Certificate()
	hashID := certs.HashID(signer.Algorithm().Hash())
	fixed := slices.Concat(
		ber.Int(1), ber.Seq(leaf.RawIssuer, ber.BigInt(leaf.SerialNumber)), hashID,
		[]byte{ber.Context}, attrs[1:], // signed as a SET, but stored as [0] (RFC 5652 §5.4)
		certs.AlgorithmID(signer.Algorithm()), ber.Octets(signature))
	budget := 1
	sd := &SignedData{
		version:          1,
		digestAlgorithms: ber.Encode(ber.Set, hashID),
		contentType:      contentType,
		signers:          []*signerInfo{readSigner(ber.NewReader(ber.Seq(fixed)).Any(), &budget, 0)},
	}
	sd.certificates = appendMissing(nil, certs.Raw(signer.Chain())...)
	return sd
}

// SignAlongside is [Sign] for a signer who will [SignedData.Join] sd, whose content may be of any type.
func (sd *SignedData) SignAlongside(ctx context.Context, signer *signing.Signer, digest []byte, signingTime time.Time, more ...[]byte) (*SignedData, error) {
	if sd.Frozen() {
		return nil, frozenError("another signer")
	}
	return sign(ctx, signer, sd.contentType, digest, signingTime, more...)
}

// Join adds the signers and validation data of other, which came from [SignedData.SignAlongside].
func (sd *SignedData) Join(other *SignedData) {
	algorithms := members(ber.NewReader(sd.digestAlgorithms).Any())
	for _, s := range other.signers {
		listed := slices.ContainsFunc(algorithms, func(id []byte) bool { return certs.ReadHash(ber.NewReader(id).Any()) == s.hash })
		if !listed {
			algorithms = append(algorithms, certs.HashID(s.hash))
		}
	}
	sd.digestAlgorithms = ber.SetOf(ber.Set, algorithms...)
	sd.version = max(sd.version, other.version)
	sd.certificates = appendMissing(sd.certificates, other.certificates...)
	sd.revocation = appendMissing(sd.revocation, other.revocation...)
	sd.signers = append(sd.signers, other.signers...)
}

// AddTimestamps requests a signature timestamp for each signer whose time nothing proves yet.
func (sd *SignedData) AddTimestamps(ctx context.Context, tsa formats.Timestamper) error {
	for _, s := range sd.signers {
		// Other validators skip a wrapped token, so it does not count here.
		proves := func(t storedToken) bool { return t.oid == oidTimestamp && !t.wrapped || isArchive(t.oid) }
		if slices.ContainsFunc(s.tokens(), proves) {
			continue
		}
		if sd.hasEvidenceRecord() {
			return frozenError("a timestamp")
		}
		hash := s.timestampHash()
		token, err := Stamp(ctx, tsa, hash, certs.Sum(hash, s.signature))
		if err != nil {
			return err
		}
		if err := s.unsigned.addEncoded(attribute(oidTimestamp, token)); err != nil {
			return err
		}
	}
	return nil
}

// timestampHash returns the hash for a new timestamp's imprint.
func (s *signerInfo) timestampHash() crypto.Hash {
	if !certs.Strong(s.hash) || s.method.Algorithm == signing.EdDSA {
		return crypto.SHA256
	}
	return s.hash
}

// Stamp requests a timestamp, and says what to configure if tsa is nil.
func Stamp(ctx context.Context, tsa formats.Timestamper, hash crypto.Hash, digest []byte) ([]byte, error) {
	if tsa == nil {
		return nil, fault.New(fault.InvalidRequest, "a timestamp is needed, but no timestamp authority is configured").
			WithHint("configure one, or sign at level B-B")
	}
	return tsa.Timestamp(ctx, hash, digest)
}
