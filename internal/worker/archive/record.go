package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"iter"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/manifest"
)

const maxRecord = 16 << 20

// stored is a record as it is in the store.
type stored struct {
	*ers.Record
	data []byte
	etag string
}

// row describes the record for a manifest, without its object.
func (s stored) row(name string) manifest.Row {
	return manifest.Row{Name: name, Hash: s.Hash().String(), Record: sum(s.data), Expires: s.Expires().UTC()}
}

// keep renews a sound record if it is due.
func (r *Run) keep(ctx context.Context, t *task, old stored) error {
	if !r.due(old.Expires()) {
		return r.finish(t, unchanged, old)
	}
	if old.Hash() == r.Hash {
		return r.add(ctx, t, renewed, old)
	}
	// A timestamp is renewed with the record's own hash, so this one cannot join the batch.
	var record bytes.Buffer
	if _, err := ers.Extend(ctx, &record, bytes.NewReader(old.data), r.Options); err != nil {
		return err
	}
	t.Kind = renewed
	return r.put(ctx, t, old, record.Bytes())
}

func (t *task) item(old stored) ers.Item {
	switch t.Kind {
	case renewed:
		return ers.Item{Record: old.Record}
	case rehashed:
		return ers.Item{Digest: t.Digest, Record: old.Record, Former: t.Former}
	}
	return ers.Item{Digest: t.Digest}
}

// add has a task wait for the run's timestamp.
func (r *Run) add(ctx context.Context, t *task, kind string, old stored) (err error) {
	t.Kind = kind
	t.Size = 0 // the object will not be read again
	r.batchMu.Lock()
	t.Leaf, err = r.batch.Leaf(ctx, t.item(old))
	r.batchMu.Unlock()
	if err != nil {
		return err
	}
	return r.pending.add(*t)
}

// subtrees yields the waiting tasks, as many at a time as share a subtree, and the same way each time.
func (r *Run) subtrees() iter.Seq2[[]task, error] {
	return func(yield func([]task, error) bool) {
		var tasks []task
		for t, err := range r.pending.sorted() {
			if err != nil {
				yield(nil, err)
				return
			}
			tasks = append(tasks, t)
			if len(tasks) == r.chunk {
				if !yield(tasks, nil) {
					return
				}
				tasks = tasks[:0]
			}
		}
		if len(tasks) > 0 {
			yield(tasks, nil)
		}
	}
}

func leavesOf(tasks []task) [][]byte {
	leaves := make([][]byte, len(tasks))
	for i := range tasks {
		leaves[i] = tasks[i].Leaf
	}
	return leaves
}

// seal requests the one timestamp for all waiting tasks.
func (r *Run) seal(ctx context.Context) error {
	for tasks, err := range r.subtrees() {
		if err != nil {
			return err
		}
		if err := r.batch.AddSubtree(leavesOf(tasks)); err != nil {
			return err
		}
	}
	return r.batch.Seal(ctx)
}

// sealedTasks yields the waiting tasks, each with the subtree from which its record is made.
func (r *Run) sealedTasks() iter.Seq2[task, error] {
	return func(yield func(task, error) bool) {
		for tasks, err := range r.subtrees() {
			var subtree *ers.Batch
			if err == nil {
				subtree, err = r.batch.Subtree(leavesOf(tasks))
			}
			if err != nil {
				yield(task{}, err)
				return
			}
			for _, t := range tasks {
				t.subtree = subtree
				if !yield(t, nil) {
					return
				}
			}
		}
	}
}

// write stores a task's new record. An old record is read again, so that it need not stay in memory.
func (r *Run) write(ctx context.Context, t *task) (err error) {
	var old stored
	if t.Kind != recorded {
		old, err = r.read(ctx, t.Name, t.Replace)
		if err != nil {
			return err
		}
	}
	data, err := t.subtree.Record(t.item(old))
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
	expires := record.Expires()
	if r.due(expires) {
		r.warn("the timestamp authority's certificate expires on %s; configure a newer one before then, so that the records can be renewed",
			expires.Format(time.DateOnly))
	}
	if t.Kind == renewed && !expires.After(old.Expires()) { // the renewal would gain nothing
		return r.finish(t, unchanged, old)
	}
	ref := r.Destination.Join(t.Name + manifest.RecordSuffix)
	err = r.Store.Put(ctx, ref, data, store.CreateOptions{ContentType: "application/octet-stream", Replace: t.Replace})
	if err != nil {
		return retryIfTaken(ref, err)
	}
	return r.finish(t, t.Kind, stored{Record: record, data: data})
}

// finish counts a task, and gives it a row in the manifest unless an earlier row says the same.
func (r *Run) finish(t *task, kind string, record stored) error {
	if kind != unchanged || t.State == "" {
		r.count(kind)
	}
	row := record.row(t.Name)
	r.noteExpiry(row.Expires)
	row.ETag, row.Digest, row.State = t.ETag, hex.EncodeToString(t.Digest), t.State
	known := t.Known
	if known.State == manifest.Replaced {
		known.State = "" // it tells of one run, not of a lasting condition
	}
	if known.Record == row.Record && known.State == row.State && (known.ETag == row.ETag || row.ETag == "") {
		return nil
	}
	return r.changes.add(row)
}

// read returns the version of an object's record that has an ETag, or with "" the current one.
func (r *Run) read(ctx context.Context, name, etag string) (stored, error) {
	ref := r.Destination.Join(name + manifest.RecordSuffix)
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

func sum(data []byte) string {
	digest := sha256.Sum256(data)
	return hex.EncodeToString(digest[:])
}
