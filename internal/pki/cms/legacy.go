package cms

import (
	"bytes"
	"context"
	"crypto"
	"hash"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
)

// An archive timestamp of version 2 (RFC 5126 §6.4.1) has no index. It covers the encoded content,
// certificates, revocation data and SignerInfo whole, so none of them may change afterwards.
// Such timestamps are checked and renewed here, but never made.

// Streams writes a content that the SignedData does not hold.
type Streams struct {
	Size         int64                                  // of the encapsulated content; negative if it is detached
	Content      func(context.Context, io.Writer) error // the signed bytes, encapsulated or detached
	Encapsulated func(context.Context, io.Writer) error // the EncapsulatedContentInfo, as it is stored
}

// Frozen reports whether something in the file covers its encoding, which must then be kept.
func (sd *SignedData) Frozen() bool {
	return sd.hasEvidenceRecord() || slices.ContainsFunc(sd.signers, func(s *signerInfo) bool {
		return s.unsigned.has(oidArchiveV1, oidArchiveV2)
	})
}

// hasEvidenceRecord reports whether an attribute holds an evidence record, which allows no change at all.
func (sd *SignedData) hasEvidenceRecord() bool {
	return slices.ContainsFunc(sd.signers, func(s *signerInfo) bool {
		return s.unsigned.has(oidInternalEvidence, oidExternalEvidence, oidLongTerm)
	})
}

func frozenError(addition string) error {
	return fault.New(fault.NotPermitted, "the file has an evidence record or an older archive timestamp that adding %s would break", addition).
		WithHint("leave it as it is, and give it a detached signature (--format cades) or an evidence record (enqueue archive)")
}

// addToLatestArchive embeds validation data in a file whose own fields are frozen. The data goes
// into each signer's latest archive timestamp, which nothing covers yet (ETSI EN 319 122-1 §5.5.3).
func (sd *SignedData) addToLatestArchive(data formats.ValidationData) error {
	if len(data.Certificates)+len(data.CRLs)+len(data.OCSP) == 0 {
		return nil
	}
	if sd.hasEvidenceRecord() {
		return frozenError("validation data")
	}
	for _, s := range sd.signers {
		latest, at, err := sd.latestArchive(s)
		if err != nil {
			return err
		}
		if latest == nil {
			continue
		}
		if err := latest.AddValidation(data); err != nil {
			return err
		}
		if err := s.unsigned.replace(at, latest.Bytes()); err != nil {
			return err
		}
	}
	return nil
}

// latestArchive returns the signer's newest archive timestamp that no index lists, or nil if there
// is none. The times alone do not tell, since two can be from the same second.
func (sd *SignedData) latestArchive(s *signerInfo) (latest *Token, at position, err error) {
	indexes := newIndexer(sd, formats.ValidationData{})
	tokens := map[position]*Token{}
	covered := map[position]bool{}
	for _, stored := range s.tokens() {
		if !isArchive(stored.oid) {
			continue
		}
		token, err := ParseToken(stored.raw)
		if err != nil {
			return nil, at, err
		}
		tokens[stored.position] = token
		if stored.oid == oidArchiveV3 {
			maps.Copy(covered, indexes.archive(s, token, nil).values)
		}
	}
	for _, stored := range s.tokens() {
		token := tokens[stored.position]
		if token != nil && !covered[stored.position] && (latest == nil || !token.Time.Before(latest.Time)) {
			latest, at = token, stored.position
		}
	}
	return latest, at, nil
}

// legacyHasher computes the imprints of version 2. They all start with the content, so it keeps
// the state of each hash after that.
type legacyHasher struct {
	sd     *SignedData
	mu     sync.Mutex
	starts map[legacyStart]hash.Hash
	times  map[*signerInfo]map[position]time.Time
}

type legacyStart struct {
	hash crypto.Hash
	der  bool
}

// archive returns what a timestamp of version 2 covers: every unsigned attribute but itself and
// later archive timestamps.
func (l *legacyHasher) archive(s *signerInfo, token *Token) *archive {
	covered := &archive{values: map[position]bool{}, revocation: true}
	times := l.archiveTimes(s)
	var earlier [][]byte
	for i, stored := range s.unsigned.list {
		var values [][]byte
		for j, value := range stored.values {
			at := position{i, j}
			stamped, found := times[at]
			if found && !stamped.Before(token.Time) {
				continue
			}
			values = append(values, value)
			if isUnsignedTimestamp(stored.oid) {
				covered.values[at] = true
			}
		}
		if len(values) == len(stored.values) {
			earlier = append(earlier, stored.raw)
		} else if len(values) > 0 {
			earlier = append(earlier, attribute(stored.oid, values...))
		}
	}
	covered.imprint = func(ctx context.Context, hash crypto.Hash) ([]byte, error) {
		if l.sd.Streams == nil {
			return unsupportedImprint(ctx, hash)
		}
		return l.imprint(ctx, s, token, earlier)
	}
	return covered
}

func (l *legacyHasher) archiveTimes(s *signerInfo) map[position]time.Time {
	if l.times == nil {
		l.times = map[*signerInfo]map[position]time.Time{}
	}
	if l.times[s] != nil {
		return l.times[s]
	}
	times := map[position]time.Time{}
	for _, stored := range s.tokens() {
		token, err := ParseToken(stored.raw)
		if err == nil && isArchive(stored.oid) {
			times[stored.position] = token.Time
		}
	}
	l.times[s] = times
	return times
}

// imprint returns the digest of the encoding that the token's producer chose, if any matches.
// Editions of ETSI TS 101 733 disagree on whether the unsigned attributes' tag and length are
// hashed, and its annex K advises trying both.
func (l *legacyHasher) imprint(ctx context.Context, s *signerInfo, token *Token, unsigned [][]byte) (digest []byte, err error) {
	der := canonical(unsigned)
	fields := s.canonicalFields()
	endings := [][2][]byte{
		{s.fixed, ber.Encode(ber.Context+1, unsigned...)},
		{s.fixed, slices.Concat(unsigned...)},
		{fields, ber.Encode(ber.Context+1, der...)},
		{fields, slices.Concat(der...)},
		{fields, sortedSet(ber.Context+1, der)},
	}
	for _, asDER := range []bool{false, true} {
		for _, ending := range endings {
			h, err := l.start(ctx, legacyStart{token.Hash, asDER})
			if err != nil {
				return nil, err
			}
			h.Write(ending[0])
			h.Write(ending[1])
			digest = h.Sum(nil)
			if bytes.Equal(digest, token.Imprint) {
				return digest, nil
			}
		}
	}
	return digest, nil
}

// start returns a new hash that has consumed all that comes before the SignerInfo.
func (l *legacyHasher) start(ctx context.Context, key legacyStart) (hash.Hash, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.starts == nil {
		l.starts = map[legacyStart]hash.Hash{}
	}
	if l.starts[key] == nil {
		h := key.hash.New()
		if err := l.writeStart(ctx, h, key.der); err != nil {
			return nil, err
		}
		l.starts[key] = h
	}
	state, ok := l.starts[key].(hash.Cloner)
	if !ok {
		return nil, fault.New(fault.DisallowedAlgorithm, "an archive timestamp by %v cannot be checked", key.hash)
	}
	return state.Clone()
}

func (l *legacyHasher) writeStart(ctx context.Context, h hash.Hash, der bool) error {
	sd := l.sd
	fields := [][]byte{sd.storedCertificates, sd.storedRevocation}
	if der {
		fields = canonical(fields)
		h.Write(sd.encapsulation(sd.Streams.Size))
	} else if err := sd.Streams.Encapsulated(ctx, h); err != nil {
		return err
	}
	if der || sd.Streams.Size < 0 {
		if err := sd.Streams.Content(ctx, h); err != nil {
			return err
		}
	}
	h.Write(slices.Concat(fields...))
	return nil
}
