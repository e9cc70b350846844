package cms

import (
	"bytes"
	"context"
	"crypto"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

// An archive-time-stamp-v3 (ETSI EN 319 122-1 §5.5.3) covers the content, the signature and a hash
// index. The index lists every certificate, revocation entry and unsigned attribute that the file
// had at the time, so more can be added later without breaking the timestamp.

// The versions of the index, which is an unsigned attribute of the token. The first two hash each
// whole attribute, and the third each value joined to its attribute's type.
const (
	oidHashIndexV1 = "0.4.0.1733.2.5"
	oidHashIndexV2 = "0.4.0.19122.1.4"
	oidHashIndexV3 = "0.4.0.19122.1.5"
)

// AddArchiveTimestamps requests an archive timestamp for each signer but the first skip ones.
// Add the validation data first.
func (sd *SignedData) AddArchiveTimestamps(ctx context.Context, tsa formats.Timestamper, content Digester, skip int) error {
	if sd.hasEvidenceRecord() {
		return frozenError("an archive timestamp")
	}
	for _, s := range sd.signers[skip:] {
		if err := s.storeTimestampsAsDER(); err != nil {
			return err
		}
		hash := s.timestampHash()
		digest, err := content(ctx, hash)
		if err != nil {
			return err
		}
		index := sd.newIndex(s, hash)
		raw, err := Stamp(ctx, tsa, hash, certs.Sum(hash, ber.OID(sd.contentType), digest, s.fixed, index))
		if err != nil {
			return err
		}
		token, err := ParseToken(raw)
		if err != nil {
			return err
		}
		if err := token.signers[0].unsigned.addEncoded(attribute(oidHashIndexV3, index)); err != nil {
			return err
		}
		if err := s.unsigned.addEncoded(attribute(oidArchiveV3, token.Bytes())); err != nil {
			return err
		}
	}
	return nil
}

// storeTimestampsAsDER re-encodes signature timestamps that came in BER, unless another timestamp
// covers them. Validators differ on which form an index lists, and in DER the two are the same.
func (s *signerInfo) storeTimestampsAsDER() error {
	if s.unsigned.has(oidCAdESCTimestamp, oidArchiveV1, oidArchiveV2, oidArchiveV3) {
		return nil
	}
	for _, stored := range s.tokens() {
		der := ber.Canonical(stored.raw)
		if stored.oid != oidTimestamp || bytes.Equal(der, stored.raw) || !sameSignedParts(stored.raw, der) {
			continue
		}
		if err := s.unsigned.replace(stored.position, der); err != nil {
			return err
		}
	}
	return nil
}

// sameSignedParts reports whether two encodings of a token agree in all that is under a signature.
func sameSignedParts(first, second []byte) bool {
	a, errA := ParseToken(first)
	b, errB := ParseToken(second)
	if errA != nil || errB != nil {
		return false
	}
	signedParts := func(t *Token) [][]byte {
		return slices.Concat(t.signers[0].signed.raw(), t.certificates, t.revocation)
	}
	return slices.EqualFunc(signedParts(a), signedParts(b), bytes.Equal)
}

// newIndex encodes an ATSHashIndexV3 of all that the signer has now.
func (sd *SignedData) newIndex(s *signerInfo, hash crypto.Hash) []byte {
	list := func(items [][]byte) []byte {
		var digests [][]byte
		for _, item := range items {
			digests = append(digests, ber.Octets(certs.Sum(hash, item)))
		}
		return ber.Seq(digests...)
	}
	var values [][]byte
	for _, stored := range s.unsigned.list {
		for _, value := range stored.values {
			values = append(values, slices.Concat(stored.rawType, value))
		}
	}
	return ber.Seq(certs.HashID(hash), list(sd.certificates), list(sd.revocation), list(values))
}

// hashIndex is a token's index, of any version.
type hashIndex struct {
	raw                                  []byte
	hash                                 crypto.Hash
	perValue                             bool
	certificates, revocation, attributes []string // digests
}

func readIndex(token *Token) (*hashIndex, error) {
	unsigned := &token.signers[0].unsigned
	versions := []string{oidHashIndexV3, oidHashIndexV2, oidHashIndexV1}
	i := slices.IndexFunc(versions, func(oid string) bool { return unsigned.has(oid) })
	if i < 0 {
		return nil, fault.New(fault.InvalidTimestamp, "the archive timestamp has no hash index")
	}
	r := unsigned.only(versions[i])
	value := r.Next(ber.Sequence)
	index := &hashIndex{raw: value.Raw, hash: crypto.SHA256, perValue: versions[i] == oidHashIndexV3}
	fields := value.Children()
	const withAlgorithm = 4 // the older versions may leave out SHA-256
	if len(members(value)) == withAlgorithm {
		algorithm := fields.Any()
		if algorithm.Tag == ber.ObjectID { // some producers write the bare identifier
			algorithm = ber.NewReader(ber.Seq(algorithm.Raw)).Any()
		}
		index.hash = certs.ReadHash(algorithm)
	}
	for _, list := range []*[]string{&index.certificates, &index.revocation, &index.attributes} {
		for digest := range fields.Next(ber.Sequence).All {
			*list = append(*list, string(digest.Octets()))
		}
	}
	fields.End()
	if r.Err() != nil {
		return nil, fault.New(fault.InvalidTimestamp, "the archive timestamp's hash index is damaged: %w", r.Err())
	}
	if !index.hash.Available() {
		return nil, fault.New(fault.DisallowedAlgorithm, "the archive timestamp's index is by a hash that is not known")
	}
	return index, nil
}

// indexer finds what the entries of hash indexes refer to. It hashes each part of the file once
// for each hash that is in use.
type indexer struct {
	sd         *SignedData
	data       formats.ValidationData
	validation map[crypto.Hash]map[string]bool
	attributes map[attributesKey]map[string][]position
}

type attributesKey struct {
	signer   *signerInfo
	hash     crypto.Hash
	perValue bool
}

func newIndexer(sd *SignedData, data formats.ValidationData) *indexer {
	return &indexer{sd, data, map[crypto.Hash]map[string]bool{}, map[attributesKey]map[string][]position{}}
}

// archive returns what a timestamp of version 3 covers. An entry of its index that matches
// nothing in the file makes it invalid.
func (x *indexer) archive(s *signerInfo, token *Token, content Digester) *archive {
	index, err := readIndex(token)
	if err != nil {
		return &archive{imprint: func(context.Context, crypto.Hash) ([]byte, error) { return nil, err }}
	}
	covered := &archive{values: map[position]bool{}}
	missing := ""
	validation := x.validationDigests(index.hash)
	isAbsent := func(digest string) bool { return !validation[digest] }
	if slices.ContainsFunc(index.certificates, isAbsent) {
		missing = "a certificate"
	}
	if slices.ContainsFunc(index.revocation, isAbsent) {
		missing = "revocation data"
	}
	attributes := x.attributeDigests(attributesKey{s, index.hash, index.perValue})
	coversValues := false
	for _, digest := range slices.Compact(slices.Sorted(slices.Values(index.attributes))) {
		positions, found := attributes[digest]
		if !found {
			missing = "an unsigned attribute"
		}
		for _, at := range positions {
			covered.values[at] = true
			coversValues = coversValues || s.unsigned.list[at.attribute].oid == oidRevocationValues
		}
	}
	hasRevocation := len(x.sd.revocation) > 0 || s.unsigned.has(oidRevocationValues)
	// What a weak hash lists could have been swapped since.
	covered.revocation = certs.Strong(index.hash) && (len(index.revocation) > 0 || coversValues || !hasRevocation)

	covered.imprint = func(ctx context.Context, hash crypto.Hash) ([]byte, error) {
		if missing != "" {
			return nil, fault.New(fault.InvalidTimestamp, "the archive timestamp covers %s that was changed or removed", missing).
				WithHint("ask the sender for the original")
		}
		digest, err := content(ctx, hash)
		if err != nil {
			return nil, err
		}
		contentType := ber.OID(x.sd.contentType)
		imprint := certs.Sum(hash, contentType, digest, s.fixed, index.raw)
		if bytes.Equal(imprint, token.Imprint) {
			return imprint, nil
		}
		return certs.Sum(hash, contentType, digest, s.canonicalFields(), ber.Canonical(index.raw)), nil
	}
	return covered
}

// validationDigests returns the digests of the certificates and revocation data. Some producers
// also list those that lie in attributes and timestamps.
func (x *indexer) validationDigests(hash crypto.Hash) map[string]bool {
	if x.validation[hash] != nil {
		return x.validation[hash]
	}
	items := slices.Concat(x.sd.certificates, x.sd.revocation)
	items = append(items, canonical(items)...)
	items = slices.Concat(items, certs.Raw(x.data.Certificates), x.data.CRLs, x.data.OCSP)
	for _, response := range x.data.OCSP {
		items = append(items, ocspChoice(response), basicResponse(response))
	}
	digests := map[string]bool{}
	for _, item := range items {
		digests[string(certs.Sum(hash, item))] = true
	}
	x.validation[hash] = digests
	return digests
}

// basicResponse returns the BasicOCSPResponse within an OCSPResponse (RFC 6960 §4.2.1).
func basicResponse(response []byte) []byte {
	fields := ber.NewReader(response).Enter(ber.Sequence)
	fields.Next(ber.Enumerated) // status
	typed := fields.Enter(ber.Context).Enter(ber.Sequence)
	typed.Next(ber.ObjectID)
	return typed.Any().Octets()
}

// attributeDigests returns, for each digest that an index may list, the values that it stands for.
func (x *indexer) attributeDigests(key attributesKey) map[string][]position {
	if x.attributes[key] != nil {
		return x.attributes[key]
	}
	digests := map[string][]position{}
	add := func(prefix, element []byte, positions ...position) {
		for _, form := range appendMissing([][]byte{element}, ber.Canonical(element)) {
			digest := string(certs.Sum(key.hash, prefix, form))
			digests[digest] = append(digests[digest], positions...)
		}
	}
	for i, stored := range key.signer.unsigned.list {
		var all []position
		for j, value := range stored.values {
			all = append(all, position{i, j})
			if key.perValue {
				add(stored.rawType, value, position{i, j})
			}
		}
		if !key.perValue {
			add(nil, stored.raw, all...)
		}
	}
	x.attributes[key] = digests
	return digests
}
