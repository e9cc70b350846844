package tsp

import (
	"crypto"
	"crypto/rand"
	"slices"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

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

// bitString returns the body of a BIT STRING that has only this bit set. Its first byte counts the
// unused bits of its last.
func (f failure) bitString() []byte {
	body := make([]byte, 2+f/8)
	body[0] = byte(7 - f%8)
	body[1+f/8] = 0x80 >> (f % 8)
	return body
}

func (f failure) isSetIn(bitString []byte) bool {
	i := 1 + int(f)/8
	return i < len(bitString) && bitString[i]&(0x80>>(f%8)) != 0
}

// query is a TimeStampReq.
type query struct {
	hash       crypto.Hash
	digest     []byte
	imprint    []byte // as the requester encoded it, because the token must repeat it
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
	version := fields.Next(ber.Integer).Int()
	imprint := fields.Next(ber.Sequence)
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
