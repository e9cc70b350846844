package cms

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

// Digester hashes what a signature or timestamp should cover. Only a Check calls it.
type Digester func(ctx context.Context, hash crypto.Hash) ([]byte, error)

// DigestOf returns a Digester of the parts, joined.
func DigestOf(parts ...[]byte) Digester {
	return func(_ context.Context, hash crypto.Hash) ([]byte, error) { return certs.Sum(hash, parts...), nil }
}

// Signatures returns each signer's claims about the content, each followed by its
// countersignatures. known holds certificates from elsewhere in the file, for a signer or timestamp
// that lacks its own. Level is based on the SignedData alone: see [LevelOf]. Name and Covers
// are left to the format.
func (sd *SignedData) Signatures(content Digester, known ...*x509.Certificate) []formats.Signature {
	data := sd.Validation()
	pool := slices.Concat(data.Certificates, known)
	stamps := newStampReader(sd, data, pool)
	var all []formats.Signature
	var visit func(s *signerInfo, contentType string, content Digester)
	visit = func(s *signerInfo, contentType string, content Digester) {
		sig := sd.claims(s, contentType, content, pool)
		sig.Timestamps, sig.OtherTimestamps = stamps.read(s, content, contentType == "")
		sig.Unchecked = s.unchecked()
		sig.Level = LevelOf(&sig, data)
		if contentType == "" {
			sig.Countersigns, sig.Covers = true, "another signature"
		}
		all = append(all, sig)
		for _, counter := range s.countersigners {
			visit(counter, "", DigestOf(s.signature))
		}
	}
	for _, s := range sd.signers {
		visit(s, sd.contentType, content)
	}
	return all
}

// claims describes one signer. A countersignature has no content type.
func (sd *SignedData) claims(s *signerInfo, contentType string, content Digester, pool []*x509.Certificate) formats.Signature {
	cert := s.certificate(pool)
	sig := formats.Signature{Certificate: cert, Certificates: pool, Algorithm: s.method.Algorithm}
	if s.signed.values[oidSigningTime] != nil {
		sig.ClaimedTime = s.signed.only(oidSigningTime).Any().Time()
	}
	if cert == nil {
		sig.Err = sd.missingCertificate()
		return sig
	}
	sig.Check = func(ctx context.Context, key crypto.PublicKey) error {
		if err := s.method.Algorithm.CheckKey(key); err != nil {
			return err
		}
		if s.signed.list == nil {
			return s.checkBare(ctx, key, contentType, content)
		}
		if err := s.checkAttributes(key, cert, contentType); err != nil {
			return err
		}
		digest, err := content(ctx, s.hash)
		if err == nil && !bytes.Equal(digest, s.signed.only(oidMessageDigest).Any().Octets()) {
			return invalid("the content is not what was signed")
		}
		return err
	}
	return sig
}

// missingCertificate says why a signer's certificate was not found.
func (sd *SignedData) missingCertificate() error {
	for _, der := range sd.certificates {
		if der[0] != ber.Sequence { // another kind, such as an attribute certificate
			continue
		}
		if _, err := certs.Parse(der); err != nil {
			return fault.New(fault.MalformedDocument, "the signature holds no certificate for its signer but a damaged one: %w", err).
				WithHint("ask the sender for the original file")
		}
	}
	return fault.New(fault.UnknownSigner, "the signature holds no certificate for its signer").
		WithHint("ask the sender to include the signing certificate")
}

// checkBare checks a signature that has no signed attributes, and so signs the content itself.
func (s *signerInfo) checkBare(ctx context.Context, key crypto.PublicKey, contentType string, content Digester) error {
	if contentType != oidData && contentType != "" { // RFC 5652 §5.3
		return invalid("the signature does not cover its content's type")
	}
	digest, err := content(ctx, s.method.Algorithm.Hash())
	if err != nil {
		return err
	}
	return s.method.VerifyDigest(key, digest, s.signature)
}

func (s *signerInfo) checkAttributes(key crypto.PublicKey, cert *x509.Certificate, contentType string) error {
	// Most signers sign the attributes in the order that they store; some sort only what they sign.
	stored := ber.Encode(ber.Set, s.signed.raw()...)
	err := s.method.Verify(key, bytes.NewReader(stored), s.signature)
	if err != nil && !slices.IsSortedFunc(s.signed.raw(), bytes.Compare) {
		err = s.method.Verify(key, bytes.NewReader(sortedSet(ber.Set, s.signed.raw())), s.signature)
	}
	switch {
	case err != nil:
		return err
	case contentType != "" && s.signed.only(oidContentType).Any().OID() != contentType:
		return invalid("the signature was made for another type of content")
	case !s.binds(cert):
		return invalid("the signature was made with another certificate than the one it holds")
	}
	return nil
}

func invalid(reason string) error {
	return fault.New(fault.InvalidSignature, "%s", reason).
		WithHint("the document or its signature was changed; ask the sender for the original")
}
