package cms

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

// storedToken is a timestamp among a signer's attributes.
type storedToken struct {
	position
	oid     string
	raw     []byte
	wrapped bool // in an octet string, as some producers store it
}

func isArchive(oid string) bool {
	return oid == oidArchiveV1 || oid == oidArchiveV2 || oid == oidArchiveV3
}

func isUnsignedTimestamp(oid string) bool {
	return oid == oidTimestamp || oid == oidCAdESCTimestamp || oid == oidRefsTimestamp || isArchive(oid)
}

// tokens returns the signer's timestamps of every kind.
func (s *signerInfo) tokens() (all []storedToken) {
	for _, value := range s.signed.values[oidContentTimestamp] {
		all = append(all, storedToken{oid: oidContentTimestamp, raw: value.Raw})
	}
	for i, stored := range s.unsigned.list {
		if !isUnsignedTimestamp(stored.oid) {
			continue
		}
		for j, raw := range stored.values {
			token := storedToken{position{i, j}, stored.oid, raw, raw[0] == ber.OctetString}
			if token.wrapped {
				token.raw = ber.NewReader(raw).Any().Body
			}
			all = append(all, token)
		}
	}
	return all
}

// stampReader describes the timestamps of one SignedData's signers. It keeps the digests that
// they share, so that many timestamps cost little more than one.
type stampReader struct {
	sd      *SignedData
	known   []*x509.Certificate
	indexer *indexer
	legacy  *legacyHasher
}

func newStampReader(sd *SignedData, data formats.ValidationData, known []*x509.Certificate) *stampReader {
	return &stampReader{sd: sd, known: known, indexer: newIndexer(sd, data), legacy: &legacyHasher{sd: sd}}
}

// link is a timestamp that covers the signature value, with what else it covers.
type link struct {
	formats.Timestamp
	at      position
	archive *archive // nil for a signature timestamp
}

// archive is what an archive timestamp covers.
type archive struct {
	imprint    Digester
	values     map[position]bool // of the signer's unsigned attributes
	revocation bool              // the revocation data, if the file has any
}

// read returns the timestamps that prove when a signature existed, in the order in which they
// cover one another, and the other ones.
func (r *stampReader) read(s *signerInfo, content Digester, countersigns bool) (proving, others []formats.Timestamp) {
	var links []link
	for _, stored := range s.tokens() {
		token, err := ParseToken(stored.raw)
		if err != nil {
			links = append(links, link{Timestamp: formats.Timestamp{Signature: formats.Signature{Err: err}}, at: stored.position})
			continue
		}
		describe := func(covers string, imprint Digester) formats.Timestamp {
			stamp := token.Timestamp(imprint, r.known...)
			stamp.Covers = covers
			return stamp
		}
		const everything = "the signed content, the signature and all that was added to it before"
		switch {
		case stored.oid == oidTimestamp:
			links = append(links, link{describe("the signature value", DigestOf(s.signature)), stored.position, nil})
		case stored.oid == oidContentTimestamp:
			others = append(others, describe("the content, before it was signed", content))
		case stored.oid == oidCAdESCTimestamp:
			imprint := s.referencesImprint(token, s.signature, oidTimestamp, oidCertRefs, oidRevocationRefs)
			others = append(others, describe("the signature value, its timestamps and the references to validation data", imprint))
		case stored.oid == oidRefsTimestamp:
			imprint := s.referencesImprint(token, nil, oidCertRefs, oidRevocationRefs)
			others = append(others, describe("the references to validation data", imprint))
		case stored.oid == oidArchiveV1 || countersigns:
			others = append(others, describe(everything, unsupportedImprint))
		case stored.oid == oidArchiveV2:
			covered := r.legacy.archive(s, token)
			links = append(links, link{describe(everything, covered.imprint), stored.position, covered})
		default:
			covered := r.indexer.archive(s, token, content)
			links = append(links, link{describe(everything, covered.imprint), stored.position, covered})
		}
	}
	return order(links), others
}

// order puts each timestamp before those that cover it, and marks as archival those that cover
// all before them. Attributes are an unordered set, so their position says nothing.
func order(links []link) (stamps []formats.Timestamp) {
	coveredBy := map[position]int{}
	for _, l := range links {
		if l.archive == nil {
			continue
		}
		for _, other := range links {
			if l.archive.values[other.at] {
				coveredBy[other.at]++
			}
		}
	}
	slices.SortStableFunc(links, func(a, b link) int {
		return cmp.Or(coveredBy[b.at]-coveredBy[a.at], a.ClaimedTime.Compare(b.ClaimedTime))
	})
	for i, l := range links {
		if l.archive != nil {
			missesOne := slices.ContainsFunc(links[:i], func(earlier link) bool { return !l.archive.values[earlier.at] })
			l.Archival = l.archive.revocation && !missesOne
		}
		stamps = append(stamps, l.Timestamp)
	}
	return stamps
}

// referencesImprint digests start and then the attributes of these types, each without its outer
// tag and length (ETSI EN 319 122-1 §A.1.5).
func (s *signerInfo) referencesImprint(token *Token, start []byte, oids ...string) Digester {
	return func(_ context.Context, hash crypto.Hash) ([]byte, error) {
		var parts [][]byte
		for _, oid := range oids {
			for _, stored := range s.unsigned.list {
				if stored.oid == oid {
					parts = append(parts, stored.rawType, stored.rawSet)
				}
			}
		}
		digest := certs.Sum(hash, start, slices.Concat(parts...))
		if bytes.Equal(digest, token.Imprint) {
			return digest, nil
		}
		return certs.Sum(hash, start, slices.Concat(canonical(parts)...)), nil
	}
}

// canonical returns each element in DER. The standards hash elements as they are stored, but many
// producers hash their DER and store BER, so a timestamp over either form is accepted.
func canonical(elements [][]byte) (der [][]byte) {
	for _, raw := range elements {
		der = append(der, ber.Canonical(raw))
	}
	return der
}

// canonicalFields returns the DER of the signer's fields from version to signature.
func (s *signerInfo) canonicalFields() (der []byte) {
	for r := ber.NewReader(s.fixed); r.More(); {
		field := r.Any()
		if field.Tag == ber.Context {
			der = append(der, sortedSet(ber.Context, canonical(s.signed.raw()))...)
		} else {
			der = append(der, ber.Canonical(field.Raw)...)
		}
	}
	return der
}

func unsupportedImprint(context.Context, crypto.Hash) ([]byte, error) {
	return nil, fault.New(fault.UnsupportedDocument, "this kind of archive timestamp cannot be checked here")
}
