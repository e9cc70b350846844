// Package archive keeps an evidence record (RFC 4998) for every object under a prefix.
//
// Start with [Run.Do]. A run requests one timestamp for all that is new, changed or due for
// renewal, and reports the objects that have changed or are missing. The manifests of earlier runs
// spare it from reading what has not changed. A record needs no manifest to be valid, so a run that
// was cut short is finished by the next.
//
// Nothing is held in memory for each object: lists are sorted through a temporary file, and the
// hash tree is built one subtree at a time.
package archive

import (
	"cmp"
	"context"
	"crypto"
	"fmt"
	"iter"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/manifest"
)

const (
	// Transfers are limited by their memory, so that many small ones hide a distant store's latency.
	transferMemory   = 32 << 20
	leastPerTransfer = transferMemory / 256
	mostPerTransfer  = 4 << 20 // what a store.Reader holds of a large object

	defaultChunk = 8192
	maxNames     = 100
)

// Run is one pass over a prefix. It is used once.
type Run struct {
	Store               store.Store
	Source, Destination store.Ref
	Manifests           store.Ref // a folder of this destination's own
	Skip                func(store.Ref) bool

	// WriteOnce reports whether an object must never change or vanish. If one has changed, it
	// keeps its record and gets no new one.
	WriteOnce func(store.Ref) bool

	// Resumes, if set, is when an earlier attempt at this run may have begun. What the manifests
	// since then have noticed is reported again, because that attempt never reported it.
	Resumes time.Time

	Hash        crypto.Hash   // records that rest on a weaker one are moved to it
	RenewBefore time.Duration // how long before its authority's certificate expires a record is renewed
	Options     formats.Options

	chunk   int // how many objects are held in memory at once; tests lower it
	latest  int // the number of the latest manifest
	pending *spool[task]
	changes *spool[manifest.Row]

	batchMu sync.Mutex
	batch   *ers.Batch

	mu      sync.Mutex
	outcome Outcome
}

// Outcome tells what a run did.
type Outcome struct {
	// Counts has the objects by what became of their records, and those that are changed or missing.
	Counts map[string]int64

	Changed, Missing []string // the first hundred names of each
	Violations       int64    // how many of all those are write-once

	RenewalDue time.Time // when the first of the records will be due; zero if there are none

	Manifest manifest.File // the latest, which is an earlier run's if this one changed nothing
	Wrote    bool          // whether this run wrote it
	Warnings []string
	Err      error // the first failure of a single object; the others were not held up by it
}

// The keys of Outcome.Counts.
const (
	unchanged = "unchanged"
	recorded  = "recorded"
	renewed   = "renewed"
	rehashed  = "rehashed"
	failed    = "failed"
	changed   = "changed"
	missing   = "missing"
)

// task is an object that needs a closer look. Its exported fields pass through a spool.
type task struct {
	Name      string       // relative to the source
	ETag      string       `json:",omitempty"` // empty if the object is gone
	Size      int64        `json:",omitempty"`
	HasRecord bool         `json:",omitempty"`
	Known     manifest.Row `json:",omitzero"` // the latest row of its name, if there is one

	// What examine has found.
	State   manifest.State `json:",omitempty"`
	Kind    string         `json:",omitempty"` // what the batch does for it
	Digest  []byte         `json:",omitempty"`
	Former  []byte         `json:",omitempty"` // the object's digest by its old record's hash
	Replace string         `json:",omitempty"` // the ETag of the record that was read
	Leaf    []byte         `json:",omitempty"`

	subtree *ers.Batch // that holds its leaf
}

// Do makes the pass. After an error, all that it wrote is sound and a later run goes on from there.
func (r *Run) Do(ctx context.Context) (Outcome, error) {
	r.outcome.Counts = map[string]int64{recorded: 0, unchanged: 0}
	r.chunk = cmp.Or(r.chunk, defaultChunk)
	r.pending = &spool[task]{runSize: r.chunk, compare: func(a, b task) int { return cmp.Compare(a.Name, b.Name) }}
	defer r.pending.close()
	r.changes = &spool[manifest.Row]{runSize: r.chunk, compare: func(a, b manifest.Row) int { return cmp.Compare(a.Name, b.Name) }}
	defer r.changes.close()
	sightings := &spool[sighting]{runSize: r.chunk, compare: compareSightings}
	defer sightings.close()

	if err := r.examineAll(ctx, sightings); err != nil {
		return Outcome{}, err
	}
	if err := r.seal(ctx); err != nil {
		return Outcome{}, err
	}
	if err := r.each(ctx, r.sealedTasks(), r.write); err != nil {
		return Outcome{}, err
	}
	if err := r.writeManifest(ctx); err != nil {
		return Outcome{}, err
	}
	return r.outcome, nil
}

func (r *Run) due(expires time.Time) bool { return time.Until(expires) < r.RenewBefore }

// noteExpiry takes in when a record that the run leaves in place will stop being provable.
func (r *Run) noteExpiry(expires time.Time) {
	if expires.IsZero() {
		return
	}
	due := expires.Add(-r.RenewBefore)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.outcome.RenewalDue.IsZero() || due.Before(r.outcome.RenewalDue) {
		r.outcome.RenewalDue = due
	}
}

// shareOf returns how much of transferMemory it takes to read an object.
func shareOf(size int64) int64 { return min(max(size, leastPerTransfer), mostPerTransfer) }

// each does a step for many tasks at once. Only what would fail them all stops it.
func (r *Run) each(parent context.Context, tasks iter.Seq2[task, error], step func(context.Context, *task) error) error {
	group, ctx := errgroup.WithContext(parent)
	memory := semaphore.NewWeighted(transferMemory)
	for t, err := range tasks {
		if err != nil {
			group.Go(func() error { return err })
			break
		}
		share := shareOf(t.Size)
		if memory.Acquire(ctx, share) != nil {
			break
		}
		group.Go(func() error {
			defer memory.Release(share)
			err := step(ctx, &t)
			if err == nil || fault.CodeOf(err).Class() != fault.Permanent || ctx.Err() != nil {
				return err
			}
			r.fail(&t, err)
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return context.Cause(parent)
}

func (r *Run) count(what string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.outcome.Counts[what]++
}

func (r *Run) fail(t *task, err error) {
	if t.HasRecord {
		r.noteExpiry(t.Known.Expires)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.outcome.Counts[failed]++
	if r.outcome.Err == nil {
		r.outcome.Err = fmt.Errorf("%s: %w", t.Name, err)
	}
}

// report counts and names an object that is changed or missing.
func (r *Run) report(what, name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.outcome.Counts[what]++
	if r.WriteOnce(r.Source.Join(name)) {
		r.outcome.Violations++
	}
	names := &r.outcome.Changed
	if what == missing {
		names = &r.outcome.Missing
	}
	i, _ := slices.BinarySearch(*names, name)
	*names = slices.Insert(*names, i, name)
	*names = (*names)[:min(len(*names), maxNames)]
}

func (r *Run) warn(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if warning := fmt.Sprintf(format, args...); !slices.Contains(r.outcome.Warnings, warning) {
		r.outcome.Warnings = append(r.outcome.Warnings, warning)
	}
}
