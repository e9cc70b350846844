// Package ers writes, renews and reads evidence records (RFC 4998), which prove that files
// existed, unchanged, at a time.
//
// Start with [NewBatch]: any number of objects share one hash tree and one timestamp, and each
// gets a small record that stands alone. A record stays provable for as long as it is renewed
// before [Record.Expires]. [Parse] prepares one for package trust.
package ers

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
)

const (
	version = 1
	// maxStamps bounds the work on a hostile record, and still allows centuries of renewals.
	maxStamps = 256
)

// Record is an EvidenceRecord. Nothing in it has been verified.
type Record struct {
	algorithms  [][]byte
	cryptoInfos []byte
	chains      []chain // oldest first; each hash-tree renewal starts one
}

// chain is an ArchiveTimeStampChain: timestamps that share a hash, each over the one before.
type chain struct {
	raw    []byte
	stamps []*stamp
}

// stamp is an ArchiveTimeStamp.
type stamp struct {
	raw      []byte
	head     []byte // the fields before the token
	rawToken []byte
	token    *cms.Token
	path     path
}

// Read parses an evidence record. The result refers to data.
func Read(data []byte) (*Record, error) {
	if len(data) == 0 {
		return nil, fault.New(fault.EmptyDocument, "the evidence record is empty")
	}
	r := ber.NewReader(data)
	fields := r.Enter(ber.Sequence)
	r.End()
	v := fields.Next(ber.Integer).Int()
	if v > version {
		return nil, fault.New(fault.NewerFormat, "the evidence record has version %d, and this release reads version %d", v, version).
			WithHint("use a later release")
	}
	if v < version && r.Err() == nil {
		return nil, damaged(errors.New("it has version 0"))
	}
	record := &Record{}
	for id := range fields.Next(ber.Sequence).All {
		record.algorithms = append(record.algorithms, id.Raw)
	}
	record.cryptoInfos = fields.Optional(ber.Context).Raw
	if fields.Optional(ber.Context + 1).Present() {
		return nil, fault.New(fault.UnsupportedDocument, "the evidence record is one for encrypted objects")
	}
	count := 0
	for list := range fields.Next(ber.Sequence).All {
		c := chain{raw: list.Raw}
		for e := range list.All {
			count++
			if count > maxStamps {
				return nil, fault.New(fault.TooLarge, "the evidence record has more than %d timestamps", maxStamps)
			}
			c.stamps = append(c.stamps, readStamp(e))
		}
		if list.Tag != ber.Sequence || len(c.stamps) == 0 {
			list.Fail(errors.New("it has an empty chain"))
		}
		record.chains = append(record.chains, c)
	}
	fields.End()
	switch {
	case r.Err() != nil:
		return nil, damaged(r.Err())
	case count == 0:
		return nil, damaged(errors.New("it has no timestamp"))
	}
	return record, nil
}

func damaged(err error) error {
	return fault.New(fault.MalformedDocument, "the evidence record is damaged: %w", err).WithHint("restore it from a backup")
}

func readStamp(e ber.Element) *stamp {
	s := &stamp{raw: e.Raw}
	fields := e.Children()
	algorithm := fields.Optional(ber.Context)
	fields.Optional(ber.Context + 1) // attributes
	for list := range fields.Optional(ber.Context + 2).All {
		var values [][]byte
		for value := range list.All {
			values = append(values, value.Octets())
		}
		s.path = append(s.path, values)
	}
	s.head = e.Body[:len(e.Body)-len(fields.Rest())]
	s.rawToken = fields.Next(ber.Sequence).Raw
	fields.End()
	var err error
	s.token, err = cms.ParseToken(s.rawToken)
	switch {
	case err != nil:
		e.Fail(err)
	case s.token.Hash == 0:
		e.Fail(errors.New("a timestamp has an unknown hash"))
	case algorithm.Present() && certs.ReadHash(algorithm) != s.token.Hash:
		e.Fail(errors.New("a hash tree and its timestamp have different hashes"))
	case !s.path.fits(s.token.Hash):
		e.Fail(fmt.Errorf("a hash tree has values that are not of %v", s.token.Hash))
	}
	return s
}

func (r *Record) latest() *stamp {
	stamps := r.chains[len(r.chains)-1].stamps
	return stamps[len(stamps)-1]
}

// Hash returns the hash algorithm of the record's latest timestamp.
func (r *Record) Hash() crypto.Hash { return r.latest().token.Hash }

// Time returns the time of the first timestamp, at which the object is claimed to have existed.
func (r *Record) Time() time.Time { return r.chains[0].stamps[0].token.Time }

// Expires returns when the first certificate in the chain of the latest timestamp expires. The
// record must be renewed before then. It is zero if the timestamp holds no certificate.
func (r *Record) Expires() (at time.Time) {
	stamp := r.latest().token.Timestamp(nil)
	if stamp.Certificate != nil {
		for _, cert := range certs.Chain(stamp.Certificate, stamp.Certificates) {
			if at.IsZero() || cert.NotAfter.Before(at) {
				at = cert.NotAfter
			}
		}
	}
	return at
}

// Covers reports whether the record is one for the object that has this digest by [Record.Hash].
// It follows the hashes alone, and checks no timestamp's signature.
func (r *Record) Covers(digest []byte) bool {
	return r.coversObject(len(r.chains)-1, digest) && r.checkRenewals() == nil
}

// coversObject reports whether the first timestamp of chain i covers an object (RFC 4998 §5.3).
func (r *Record) coversObject(i int, digest []byte) bool {
	first := r.chains[i].stamps[0]
	if i == 0 {
		return first.covers(digest)
	}
	// The text of §5.2 puts the object's digest first, but its figure sorts the two digests.
	// Producers follow either, so both are accepted.
	hash := first.token.Hash
	earlier := certs.Sum(hash, encodeChains(r.chains[:i]))
	return first.covers(certs.Sum(hash, digest, earlier)) || first.covers(node(hash, digest, earlier))
}

// renews reports whether s is a timestamp renewal of previous. A producer may have hashed the
// token's DER form and yet stored it as it came.
func (s *stamp) renews(previous *stamp) bool {
	hash := s.token.Hash
	return hash == previous.token.Hash && (s.covers(certs.Sum(hash, previous.rawToken)) || s.covers(certs.Sum(hash, previous.token.Bytes())))
}

func (s *stamp) covers(digest []byte) bool {
	return len(digest) == s.token.Hash.Size() && s.path.leads(s.token.Hash, digest, s.token.Imprint)
}

// checkRenewals checks the links that need no object.
func (r *Record) checkRenewals() error {
	for _, c := range r.chains {
		first := c.stamps[0]
		if len(first.path) > 0 && !first.covers(first.path[0][0]) {
			return damaged(errors.New("a hash tree does not lead to its timestamp"))
		}
		for i, s := range c.stamps[1:] {
			if !s.renews(c.stamps[i]) {
				return damaged(errors.New("a timestamp does not cover the one before it"))
			}
		}
	}
	return nil
}

func encodeChains(chains []chain) []byte {
	raw := make([][]byte, len(chains))
	for i, c := range chains {
		raw[i] = c.raw
	}
	return ber.Seq(raw...)
}

// with returns the chain with its stamps from position i on replaced by one.
func (c chain) with(i int, s *stamp) chain {
	stamps := append(c.stamps[:i:i], s)
	var body bytes.Buffer
	for _, s := range stamps {
		body.Write(s.raw)
	}
	return chain{ber.Seq(body.Bytes()), stamps}
}

// encode returns the record with other chains, the last of which uses hash.
func (r *Record) encode(chains []chain, hash crypto.Hash) []byte {
	algorithms := slices.Clip(r.algorithms)
	if !slices.ContainsFunc(algorithms, func(id []byte) bool { return certs.ReadHash(ber.NewReader(id).Any()) == hash }) {
		algorithms = append(algorithms, certs.HashID(hash))
	}
	return ber.Seq(ber.Int(version), ber.Seq(algorithms...), r.cryptoInfos, encodeChains(chains))
}
