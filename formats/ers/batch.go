package ers

import (
	"bytes"
	"context"
	"crypto"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
)

// Item is one thing for a batch to timestamp. Which fields are set says what is done:
//
//   - Digest: a first record for an object.
//   - Record: timestamp renewal, for a record that nears its expiry. The object is not needed.
//   - all three: hash-tree renewal, which moves a record to the batch's hash.
type Item struct {
	Digest []byte // the object's, by the batch's hash
	Record *Record
	Former []byte // the object's digest by Record.Hash, to show that it has not changed
}

// Batch puts many items under one timestamp. Add each item, call Seal, and give each item again
// to Record. It keeps about 150 bytes an item, so the items themselves need not stay in memory.
//
// After Seal, Record may be called concurrently. The other methods may not.
type Batch struct {
	hash       crypto.Hash
	opts       formats.Options
	leaves     [][]byte
	validation map[string]formats.ValidationData // by the certificate of a timestamp being renewed

	tree     tree
	above    [][]byte // the sibling nodes from the root of a subtree up to the timestamp
	token    []byte
	sealedAt time.Time
}

// NewBatch starts a batch that hashes with SHA-256, SHA-384 or SHA-512, and requests its timestamp from
// opts.Timestamper. If opts.Collector is set, a timestamp that is renewed first gets the validation
// data of its authority, so that it can be checked after its certificate has expired.
func NewBatch(hash crypto.Hash, opts formats.Options) (*Batch, error) {
	if !certs.Strong(hash) {
		return nil, fault.New(fault.DisallowedAlgorithm, "an evidence record cannot use %v", hash).WithHint("use SHA-256, SHA-384 or SHA-512")
	}
	return &Batch{hash: hash, opts: opts, validation: map[string]formats.ValidationData{}}, nil
}

// Add adds an item to the batch. An item that is refused leaves the batch as it was.
func (b *Batch) Add(ctx context.Context, item Item) error {
	leaf, err := b.Leaf(ctx, item)
	if err != nil {
		return err
	}
	b.leaves = append(b.leaves, leaf)
	return nil
}

// check refuses an item whose new timestamp would prove nothing.
func (b *Batch) check(item Item) error {
	record := item.Record
	switch {
	case (record == nil || item.Digest != nil) && len(item.Digest) != b.hash.Size():
		return fault.New(fault.InvalidRequest, "a digest of %d bytes is not one of %v", len(item.Digest), b.hash)
	case record == nil:
		return nil
	case item.Digest == nil && record.Hash() != b.hash:
		return fault.New(fault.InvalidRequest, "the evidence record uses %v, and the batch %v", record.Hash(), b.hash).
			WithHint("give the object's digests, to renew the record's hash tree")
	}
	if err := record.checkRenewals(); err != nil {
		return err
	}
	if item.Digest != nil && !record.Covers(item.Former) {
		return fault.New(fault.InvalidTimestamp, "the object is not the one that its evidence record covers").
			WithHint("restore the object, or archive it again")
	}
	at := record.Expires()
	if !at.IsZero() && b.opts.SigningTime().After(at) {
		return fault.New(fault.CertificateExpired, "the evidence record's timestamp expired on %s, so renewing it would prove nothing", at.Format(time.DateOnly)).
			WithHint("keep the record, and archive both it and its object again")
	}
	return nil
}

// collect fetches validation data once for each authority, so that an item yields the same
// leaf in Record as it did in Add.
func (b *Batch) collect(ctx context.Context, record *Record) error {
	stamp := record.latest().token.Timestamp(nil)
	if stamp.Err != nil || b.opts.Collector == nil {
		return stamp.Err
	}
	authority := string(stamp.Certificate.Raw)
	if _, done := b.validation[authority]; done {
		return nil
	}
	data, err := cms.Collect(ctx, b.opts.Collector, &formats.Envelope{Timestamps: []formats.Timestamp{stamp}})
	if err != nil {
		return err
	}
	b.validation[authority] = data
	return nil
}

// prepare returns the digests that the new timestamp must cover for an item, and the chains of its
// record; the timestamp goes at the end of the last (RFC 4998 §5.2).
func (b *Batch) prepare(item Item) (group [][]byte, chains []chain, err error) {
	if item.Record == nil {
		return [][]byte{bytes.Clone(item.Digest)}, []chain{{}}, nil
	}
	// The latest token is covered by nothing yet, so it can still take validation data, and be
	// put in the DER form that other validators will hash.
	latest := item.Record.latest()
	token, err := cms.ParseToken(latest.rawToken)
	if err != nil {
		return nil, nil, err
	}
	cert := token.Timestamp(nil).Certificate
	if cert != nil {
		if err := token.AddValidation(b.validation[string(cert.Raw)]); err != nil {
			return nil, nil, err
		}
	}
	der := token.Bytes()
	chains = slices.Clone(item.Record.chains)
	last := &chains[len(chains)-1]
	*last = last.with(len(last.stamps)-1, &stamp{raw: ber.Seq(latest.head, der), rawToken: der})
	if item.Digest != nil {
		earlier := certs.Sum(b.hash, encodeChains(chains))
		return [][]byte{certs.Sum(b.hash, item.Digest, earlier)}, append(chains, chain{}), nil
	}
	// The standard asks for the latest token only. Bouncy Castle requires every token of the
	// chain, as one group, and that meets the standard too.
	for _, s := range last.stamps {
		group = append(group, certs.Sum(b.hash, s.rawToken))
	}
	return group, chains, nil
}

// Seal builds the tree and requests its timestamp. After a failure it may be called again. A batch
// that is empty or already sealed requests none.
func (b *Batch) Seal(ctx context.Context) error {
	if len(b.leaves) == 0 {
		return nil
	}
	t := newTree(b.hash, b.leaves)
	der, err := cms.Stamp(ctx, b.opts.Timestamper, b.hash, t.root())
	if err != nil {
		return err
	}
	token, err := cms.ParseToken(der)
	if err != nil {
		return err
	}
	b.leaves = nil
	b.tree = t
	b.token = token.Bytes()
	b.sealedAt = token.Time
	return nil
}

// Record returns the DER evidence record of an item that was added before the batch was sealed.
func (b *Batch) Record(item Item) ([]byte, error) {
	if b.token == nil {
		return nil, fault.New(fault.InvalidRequest, "the batch is not sealed")
	}
	if item.Record != nil && b.sealedAt.Before(item.Record.latest().token.Time) {
		return nil, fault.New(fault.InvalidTimestamp, "the new timestamp is older than the one that it would renew").
			WithHint("the authorities' clocks differ; renew the record later")
	}
	group, chains, err := b.prepare(item)
	if err != nil {
		return nil, err
	}
	partners, found := b.tree.partners(leafOf(b.hash, group))
	if !found {
		return nil, fault.New(fault.SourceChanged, "the object or its evidence record is not the one that was added to the batch")
	}
	p := reduce(group, append(partners, b.above...))
	algorithm := certs.HashID(b.hash)
	algorithm[0] = ber.Context // digestAlgorithm is tagged [0] IMPLICIT
	last := &chains[len(chains)-1]
	*last = last.with(len(last.stamps), &stamp{raw: ber.Seq(algorithm, p.encode(), b.token)})
	record := item.Record
	if record == nil {
		record = &Record{}
	}
	return record.encode(chains, b.hash), nil
}
