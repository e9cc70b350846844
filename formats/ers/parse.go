package ers

import (
	"context"
	"crypto"
	"fmt"
	"io"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/cms"
)

const maxRecord = 64 << 20

// Parse returns the timestamps of the evidence record in src, oldest first, over opts.Payload.
// Each one's Check tests its own link, to the object or to the timestamp before it, so the record
// holds only if all of them do.
func Parse(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	record, err := load(tally.Stream(ctx, src), src.Size())
	if err != nil {
		return nil, err
	}
	var parts []formats.ValidationData
	for _, c := range record.chains {
		for _, s := range c.stamps {
			parts = append(parts, s.token.Validation())
		}
	}
	env := &formats.Envelope{Format: formats.EvidenceRecord, Validation: cms.Merge(parts...)}
	object := tally.Digests(opts.Payload)
	known := slices.Concat(env.Validation.Certificates, opts.Authorities)
	for i, c := range record.chains {
		for j, s := range c.stamps {
			stamp := s.token.Timestamp(record.link(i, j, object), known...)
			stamp.Name = fmt.Sprintf("%d.%d", i+1, j+1)
			stamp.Archival = true
			switch {
			case j > 0:
				stamp.Covers = "the timestamp before it"
			case i > 0:
				stamp.Covers = "the whole payload and all earlier timestamps"
			default:
				stamp.Covers = "the whole payload"
			}
			n := len(env.Timestamps)
			if n > 0 && stamp.ClaimedTime.Before(env.Timestamps[n-1].ClaimedTime) {
				stamp.Err = fault.New(fault.InvalidTimestamp, "timestamp %s is older than the one that it renews", stamp.Name)
			}
			env.Timestamps = append(env.Timestamps, stamp)
		}
	}
	return env, nil
}

// link returns the imprint of timestamp j in chain i, if its tree leads there from what it should cover.
func (r *Record) link(i, j int, object cms.Digester) cms.Digester {
	stamps := r.chains[i].stamps
	return func(ctx context.Context, hash crypto.Hash) ([]byte, error) {
		if j > 0 {
			if !stamps[j].renews(stamps[j-1]) {
				return nil, fault.New(fault.InvalidTimestamp, "the timestamp does not cover the one before it")
			}
			return stamps[j].token.Imprint, nil
		}
		digest, err := object(ctx, hash)
		if err == nil && !r.coversObject(i, digest) {
			return nil, fault.New(fault.InvalidTimestamp, "the evidence record does not cover this document").
				WithHint("the document or the record was changed, or they do not belong together")
		}
		return stamps[0].token.Imprint, err
	}
}

// Extend renews the timestamp of the evidence record in src, whatever opts.Level is. To renew many
// with one timestamp, or to change their hash, use a [Batch].
func Extend(ctx context.Context, dst io.Writer, src formats.Source, opts formats.Options) (formats.Receipt, error) {
	streams := tally.New(ctx, dst, src)
	record, err := load(streams, src.Size())
	if err != nil {
		return formats.Receipt{}, err
	}
	renewed, err := renew(ctx, record, opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	if _, err := streams.Write(renewed); err != nil {
		return formats.Receipt{}, err
	}
	return streams.Receipt()
}

func renew(ctx context.Context, record *Record, opts formats.Options) ([]byte, error) {
	batch, err := NewBatch(record.Hash(), opts)
	if err != nil {
		return nil, err
	}
	if err := batch.Add(ctx, Item{Record: record}); err != nil {
		return nil, err
	}
	if err := batch.Seal(ctx); err != nil {
		return nil, err
	}
	return batch.Record(Item{Record: record})
}

func load(r io.Reader, size int64) (*Record, error) {
	if size > maxRecord {
		return nil, fault.New(fault.TooLarge, "an evidence record may have at most %d MiB", maxRecord>>20)
	}
	data := make([]byte, size)
	if _, err := io.ReadFull(r, data); err != nil {
		return nil, err
	}
	return Read(data)
}
