package cms

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"math/big"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// Token is a TimeStampToken (RFC 3161 §2.4.2). Its fields are claims until the Check of its
// [Token.Timestamp] has passed.
type Token struct {
	*SignedData

	Policy  string
	Hash    crypto.Hash // of the imprint; zero if it is not known
	Imprint []byte
	Time    time.Time
	Nonce   *big.Int // nil if there is none
}

// SignToken wraps an encoded TSTInfo in a token, with or without the authority's chain.
func SignToken(ctx context.Context, signer *signing.Signer, info []byte, withChain bool) ([]byte, error) {
	sd, err := sign(ctx, signer, OIDTSTInfo, certs.Sum(signer.Algorithm().Hash(), info), time.Time{})
	if err != nil {
		return nil, err
	}
	sd.version = 3 // RFC 5652 §5.1
	sd.Content = info
	if !withChain {
		sd.certificates = nil
	}
	return sd.Bytes(), nil
}

// ParseToken reads a token, ignoring what follows it. Errors have the code fault.InvalidTimestamp.
func ParseToken(data []byte) (*Token, error) {
	sd, err := Parse(data)
	if err != nil {
		return nil, fault.New(fault.InvalidTimestamp, "the timestamp cannot be read: %w", err)
	}
	if sd.contentType != OIDTSTInfo || len(sd.signers) != 1 {
		return nil, fault.New(fault.InvalidTimestamp, "the timestamp is some other kind of CMS signature")
	}
	t := &Token{SignedData: sd}
	r := ber.NewReader(sd.Content)
	fields := r.Enter(ber.Sequence)
	version := fields.Next(ber.Integer).Int()
	t.Policy = fields.Any().OID()
	imprint := fields.Enter(ber.Sequence)
	t.Hash = certs.ReadHash(imprint.Next(ber.Sequence))
	t.Imprint = imprint.Any().Octets()
	fields.Next(ber.Integer) // serial number
	t.Time = fields.Next(ber.GeneralizedTime).Time()
	fields.Optional(ber.Sequence) // accuracy
	fields.Optional(ber.Boolean)  // ordering
	nonce := fields.Optional(ber.Integer)
	if nonce.Present() {
		t.Nonce = nonce.BigInt()
	}
	if r.Err() != nil {
		return nil, fault.New(fault.InvalidTimestamp, "the timestamp's content is damaged: %w", r.Err())
	}
	if version != 1 {
		return nil, fault.New(fault.InvalidTimestamp, "the timestamp has version %d, which is not known", version)
	}
	return t, nil
}

// Timestamp is [ParseToken] and [Token.Timestamp] in one. A damaged token yields a timestamp
// whose Err is set.
func Timestamp(token []byte, covered Digester, known ...*x509.Certificate) formats.Timestamp {
	t, err := ParseToken(token)
	if err != nil {
		return formats.Timestamp{Signature: formats.Signature{Err: err}}
	}
	return t.Timestamp(covered, known...)
}

// Timestamp returns the token's claims. Its Check tests the signature, that the certificate is
// one for timestamping, and that the imprint is what covered returns. known holds certificates from
// elsewhere in the file. Name, Covers and Archival are left to the format.
func (t *Token) Timestamp(covered Digester, known ...*x509.Certificate) formats.Timestamp {
	own := Merge(t.ownValidation(), formats.ValidationData{Certificates: known})
	sig := t.claims(t.signers[0], OIDTSTInfo, DigestOf(t.Content), own.Certificates)
	sig.ClaimedTime = t.Time
	checkImprint := func(ctx context.Context) error { return t.checkImprint(ctx, covered) }
	if sig.Err != nil {
		reason := "the timestamp holds no readable certificate for its authority"
		if fault.CodeOf(sig.Err) == fault.MalformedDocument {
			reason += ": " + sig.Err.Error()
		}
		sig.Err = fault.New(fault.UnknownSigner, "%s", reason).
			WithHint("to verify it, name that authority's own certificate with --tsa, or under timestamp_authorities")
		return formats.Timestamp{Signature: sig, CheckImprint: checkImprint}
	}
	if !certs.Strong(t.Hash) {
		sig.Algorithm = certs.Refused("imprint", t.Hash)
	}
	checkSignature := sig.Check
	sig.Check = func(ctx context.Context, key crypto.PublicKey) error {
		if err := sig.Algorithm.CheckKey(key); err != nil {
			return err
		}
		if err := checkSignature(ctx, key); err != nil {
			return fault.New(fault.InvalidTimestamp, "the timestamp is not intact: %w", err)
		}
		if !slices.Contains(sig.Certificate.ExtKeyUsage, x509.ExtKeyUsageTimeStamping) {
			return fault.New(fault.InvalidTimestamp, "certificate %q is not one for timestamping", sig.Certificate.Subject)
		}
		return checkImprint(ctx)
	}
	return formats.Timestamp{Signature: sig, CheckImprint: checkImprint}
}

// checkImprint uses even a weak hash, since a match is never taken as proof here.
func (t *Token) checkImprint(ctx context.Context, covered Digester) error {
	if !t.Hash.Available() {
		return fault.New(fault.DisallowedAlgorithm, "the timestamp's imprint is by a hash that is not known")
	}
	digest, err := covered(ctx, t.Hash)
	if err == nil && !bytes.Equal(digest, t.Imprint) {
		return fault.New(fault.InvalidTimestamp, "the timestamp covers something else").
			WithHint("the document was changed after it was timestamped; ask the sender for the original")
	}
	return err
}
