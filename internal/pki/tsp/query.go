package tsp

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
)

// maxSkew is how far a new token's time may be from our clock.
const maxSkew = 5 * time.Minute

// PKIStatus values.
const (
	granted         = 0
	grantedWithMods = 1
	rejection       = 2
)

// failure is a bit of PKIFailureInfo.
type failure int

const (
	badAlg              failure = 0
	badRequest          failure = 2
	badDataFormat       failure = 5
	timeNotAvailable    failure = 14
	unacceptedPolicy    failure = 15
	unacceptedExtension failure = 16
	systemFailure       failure = 25
)

var failures = map[failure]string{
	badAlg:              "the hash algorithm is not accepted",
	badRequest:          "the request is not permitted",
	badDataFormat:       "the request is malformed",
	timeNotAvailable:    "the time source is not available",
	unacceptedPolicy:    "the policy is not offered",
	unacceptedExtension: "an extension is not supported",
	systemFailure:       "the authority has a fault",
}

func (f failure) Error() string { return failures[f] }

// query is a TimeStampReq.
type query struct {
	hash       crypto.Hash
	digest     []byte
	imprint    []byte // as a requester encoded it, for the token must repeat it
	policy     string
	nonce      []byte // an encoded INTEGER
	wantsChain bool
}

// randomNumber returns an encoded positive INTEGER of 126 random bits and a fixed length.
func randomNumber() []byte {
	body := make([]byte, 16)
	rand.Read(body)
	body[0] = body[0]&0x3f | 0x40
	return ber.Encode(ber.Integer, body)
}

// encode always asks for the authority's certificates.
func (q *query) encode() []byte {
	var policy []byte
	if q.policy != "" {
		policy = ber.OID(q.policy)
	}
	return ber.Seq(ber.Int(1), ber.Seq(certs.HashID(q.hash), ber.Octets(q.digest)), policy, q.nonce, ber.Encode(ber.Boolean, []byte{0xff}))
}

func parseQuery(der []byte) (*query, error) {
	r := ber.NewReader(der)
	fields := r.Enter(ber.Sequence)
	r.End()
	version, imprint := fields.Next(ber.Integer).Int(), fields.Next(ber.Sequence)
	parts := imprint.Children()
	id := parts.Next(ber.Sequence)
	q := &query{hash: certs.ReadHash(id), digest: parts.Next(ber.OctetString).Body, imprint: imprint.Raw}
	parts.End()
	if policy := fields.Optional(ber.ObjectID); policy.Present() {
		q.policy = policy.OID()
	}
	q.nonce = fields.Optional(ber.Integer).Raw
	q.wantsChain = slices.ContainsFunc(fields.Optional(ber.Boolean).Body, func(b byte) bool { return b != 0 })
	extensions := fields.Optional(ber.Context)
	fields.End()
	// The bounds keep a requester from having data of its own choice signed.
	const maxHashID, maxNonce = 16, 66
	switch {
	case r.Err() != nil || version != 1 || len(q.nonce) > maxNonce:
		return nil, badDataFormat
	case extensions.Present():
		return nil, unacceptedExtension
	case !certs.Strong(q.hash) || len(id.Raw) > maxHashID:
		return nil, badAlg
	case len(q.digest) != q.hash.Size():
		return nil, badDataFormat
	}
	return q, nil
}

// accept returns the token in a TimeStampResp, after the checks of RFC 3161 §2.2.
func (q *query) accept(ctx context.Context, reply []byte, roots *x509.CertPool) ([]byte, error) {
	der, err := grantedToken(reply)
	if err != nil {
		return nil, err
	}
	token, err := cms.ParseToken(der)
	if err != nil {
		return nil, err
	}
	stamp := token.Timestamp(func(context.Context, crypto.Hash) ([]byte, error) { return q.digest, nil })
	switch {
	case stamp.Err != nil:
		return nil, stamp.Err
	case token.Hash != q.hash:
		return nil, errors.New("the timestamp covers something else")
	case token.Nonce == nil || token.Nonce.Cmp(new(big.Int).SetBytes(q.nonce[2:])) != 0:
		return nil, errors.New("the timestamp does not repeat the request's nonce")
	case q.policy != "" && token.Policy != q.policy:
		return nil, fmt.Errorf("the timestamp has policy %s, not %s", token.Policy, q.policy)
	case time.Since(token.Time).Abs() > maxSkew:
		return nil, fmt.Errorf("the timestamp says %s, which is more than %v from this machine's clock", token.Time.Format(time.RFC3339), maxSkew)
	}
	if err := stamp.Check(ctx, stamp.Certificate.PublicKey); err != nil {
		return nil, err
	}
	if err := checkUsage(stamp.Certificate); err != nil {
		return nil, err
	}
	chains, err := stamp.Certificate.Verify(x509.VerifyOptions{
		Roots: roots, Intermediates: poolOf(stamp.Certificates), CurrentTime: token.Time,
		KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageTimeStamping},
	})
	if err != nil {
		return nil, fmt.Errorf("certificate %q does not chain to the configured roots: %w", stamp.Certificate.Subject, err)
	}
	// Most authorities leave their root out, and validation data cannot be collected without it.
	// A token's certificates are not signed, so it can be added.
	missing := slices.DeleteFunc(chains[0], func(c *x509.Certificate) bool { return slices.ContainsFunc(stamp.Certificates, c.Equal) })
	if len(missing) == 0 {
		return der, nil
	}
	if err := token.AddValidation(formats.ValidationData{Certificates: missing}); err != nil {
		return nil, err
	}
	return token.Bytes(), nil
}

func grantedToken(reply []byte) ([]byte, error) {
	r := ber.NewReader(reply)
	fields := r.Enter(ber.Sequence)
	info := fields.Enter(ber.Sequence)
	status, token := info.Next(ber.Integer).Int(), fields.Optional(ber.Sequence)
	reasons := []string{fmt.Sprintf("status %d", status)}
	if text := info.Optional(ber.Sequence); len(text.Body) > 0 {
		reasons = append(reasons, fmt.Sprintf("%.200q", text.Children().Any().Body))
	}
	bits := info.Optional(ber.BitString).Body
	for bit := range systemFailure + 1 {
		if i := 1 + int(bit)/8; i < len(bits) && bits[i]&(0x80>>(bit%8)) != 0 && failures[bit] != "" {
			reasons = append(reasons, failures[bit])
		}
	}
	switch {
	case r.Err() != nil:
		return nil, errors.New("its reply is not a timestamp response")
	case status != granted && status != grantedWithMods || !token.Present():
		return nil, fmt.Errorf("it gave no timestamp (%s)", strings.Join(reasons, ", "))
	}
	return token.Raw, nil
}

// checkUsage applies RFC 3161 §2.3, as OpenSSL and Bouncy Castle will to the token.
func checkUsage(cert *x509.Certificate) error {
	critical := slices.ContainsFunc(cert.Extensions, func(e pkix.Extension) bool { return e.Critical && e.Id.String() == "2.5.29.37" })
	if !critical || !slices.Equal(cert.ExtKeyUsage, []x509.ExtKeyUsage{x509.ExtKeyUsageTimeStamping}) || len(cert.UnknownExtKeyUsage) > 0 {
		return fmt.Errorf("certificate %q must have timestamping as its only extended key usage, marked critical", cert.Subject)
	}
	if cert.KeyUsage != 0 && cert.KeyUsage&(x509.KeyUsageDigitalSignature|x509.KeyUsageContentCommitment) == 0 {
		return fmt.Errorf("the key usage of certificate %q does not allow signing", cert.Subject)
	}
	return nil
}
