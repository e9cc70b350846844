package archive

import (
	"bytes"
	"context"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/internal/store"
)

const maxRecord = 16 << 20

// stored is a record as it is in the store.
type stored struct {
	*ers.Record
	data []byte
	etag string
}

// examine reads an object and its record, and adds to the batch what they need.
func (r *Run) examine(ctx context.Context, t *task) (err error) {
	var old stored
	if t.exists {
		if old, err = r.read(ctx, t.name, ""); err != nil {
			return err
		}
		t.replace = old.etag
	}
	row := r.known[t.name]
	if t.exists && (t.etag == "" || row.ETag == t.etag && row.Record == sum(old.data) && old.Hash() == r.Hash) {
		t.digest, _ = hex.DecodeString(row.Digest)
		return r.keep(ctx, t, old)
	}
	former := r.Hash
	if t.exists {
		former = old.Hash()
	}
	t.digest, t.former, err = r.digests(ctx, t, former)
	if fault.CodeOf(err) == fault.SourceNotFound || fault.CodeOf(err) == fault.SourceChanged {
		r.warn("some objects changed during the run; the next run takes them")
		return nil
	} else if err != nil {
		return err
	}
	switch {
	case !t.exists:
		return r.add(ctx, t, recorded, old)
	case !old.Covers(t.former):
		if err := r.supersede(ctx, t.name, old); err != nil {
			return err
		}
		return r.add(ctx, t, recorded, old)
	case old.Hash().Size() < r.Hash.Size():
		return r.add(ctx, t, rehashed, old)
	}
	t.digest = t.former
	return r.keep(ctx, t, old)
}

// supersede sets a record aside. It goes into the manifest, or the next run would take it for news.
func (r *Run) supersede(ctx context.Context, name string, old stored) error {
	name = superseded + name + "." + sum(old.data)[:16]
	if err := r.Store.Put(ctx, r.Destination.Join(name+suffix), old.data, store.CreateOptions{}); fault.CodeOf(err) == fault.DestinationExists {
		return nil // an earlier run put it there, and the survey has found it
	} else if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.changes = append(r.changes, row{Name: name, Hash: old.Hash().String(), Record: sum(old.data), Expires: old.Expires().UTC()})
	return nil
}

// keep renews a sound record if it is due.
func (r *Run) keep(ctx context.Context, t *task, old stored) error {
	if !r.due(old.Expires()) {
		r.note(t, unchanged, old)
		return nil
	} else if old.Hash() == r.Hash {
		return r.add(ctx, t, renewed, old)
	}
	// A timestamp is renewed with the record's own hash, so this one cannot join the batch.
	var record bytes.Buffer
	if _, err := ers.Extend(ctx, &record, bytes.NewReader(old.data), r.Options); err != nil {
		return err
	}
	t.kind = renewed
	return r.put(ctx, t, old, record.Bytes())
}

func (t *task) item(old stored) ers.Item {
	switch t.kind {
	case renewed:
		return ers.Item{Record: old.Record}
	case rehashed:
		return ers.Item{Digest: t.digest, Record: old.Record, Former: t.former}
	}
	return ers.Item{Digest: t.digest}
}

func (r *Run) add(ctx context.Context, t *task, kind string, old stored) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	t.kind = kind
	err := r.batch.Add(ctx, t.item(old))
	if err == nil {
		r.pending = append(r.pending, t)
	}
	return err
}

// write stores a task's record from the sealed batch. An old record is read again, and not kept
// in memory meanwhile.
func (r *Run) write(ctx context.Context, t *task) (err error) {
	var old stored
	if t.kind != recorded {
		if old, err = r.read(ctx, t.name, t.replace); err != nil {
			return err
		}
	}
	data, err := r.batch.Record(t.item(old))
	if err != nil {
		return err
	}
	return r.put(ctx, t, old, data)
}

func (r *Run) put(ctx context.Context, t *task, old stored, data []byte) error {
	record, err := ers.Read(data)
	if err != nil {
		return err
	}
	if r.due(record.Expires()) {
		r.warn("the timestamp authority's certificate expires on %s; configure a newer one before then, so that the records can be renewed",
			record.Expires().Format(time.DateOnly))
	}
	if t.kind == renewed && !record.Expires().After(old.Expires()) { // it would gain nothing
		r.note(t, unchanged, old)
		return nil
	}
	ref := r.Destination.Join(t.name + suffix)
	err = r.Store.Put(ctx, ref, data, store.CreateOptions{ContentType: "application/octet-stream", Replace: t.replace})
	if fault.CodeOf(err) == fault.DestinationExists {
		// It landed unanswered, or a rival run was first. Another try reads what is there.
		return fault.New(fault.StoreUnavailable, "%s was written while the run went on", ref)
	} else if err == nil {
		r.note(t, t.kind, stored{Record: record, data: data})
	}
	return err
}

// note counts a task's end, and keeps it for the manifest if that is news.
func (r *Run) note(t *task, kind string, record stored) {
	now := row{t.name, t.etag, record.Hash().String(), hex.EncodeToString(t.digest), sum(record.data), record.Expires().UTC()}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.outcome.Counts[kind]++
	if before := r.known[t.name]; before.Record != now.Record || before.ETag != now.ETag && now.ETag != "" {
		r.changes = append(r.changes, now)
	}
}

func (r *Run) read(ctx context.Context, name, etag string) (stored, error) {
	ref := r.Destination.Join(name + suffix)
	object, err := r.Store.Open(ctx, ref, etag)
	if err != nil {
		return stored{}, err
	}
	defer object.Close()
	data, err := io.ReadAll(io.LimitReader(formats.Stream(object), maxRecord))
	if err != nil {
		return stored{}, err
	}
	record, err := ers.Read(data)
	if err != nil {
		return stored{}, fault.From(fmt.Errorf("%s: %w", ref, err)).WithHint("restore it, or move it away to have a new one made")
	}
	return stored{record, data, object.Object().ETag}, nil
}

// digests hashes an object with the run's hash and with its record's, in one reading.
func (r *Run) digests(ctx context.Context, t *task, former crypto.Hash) (digest, formerDigest []byte, err error) {
	object, err := r.Store.Open(ctx, r.Source.Join(t.name), t.etag)
	if err != nil {
		return nil, nil, err
	}
	defer object.Close()
	h := r.Hash.New()
	old, both := h, io.Writer(h)
	if former != r.Hash {
		old = former.New()
		both = io.MultiWriter(h, old)
	}
	_, err = io.CopyBuffer(both, formats.Stream(object), make([]byte, min(object.Size()+1, 256<<10)))
	return h.Sum(nil), old.Sum(nil), err
}

func sum(data []byte) string {
	digest := sha256.Sum256(data)
	return hex.EncodeToString(digest[:])
}
