// Package archive keeps an evidence record (RFC 4998) for every object under a prefix.
//
// Start with [Run.Do]. A run buys one timestamp for all that is new, changed or due for renewal.
// The records are the truth, and the manifests of earlier runs only spare it from reading them,
// so a run that was cut short is finished by the next.
package archive

import (
	"cmp"
	"context"
	"crypto"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/internal/store"
)

const (
	suffix     = ".ers"
	superseded = ".superseded/" // keeps the records of objects' earlier versions
	transfers  = 16
)

// Run is one pass over a prefix.
type Run struct {
	Store               store.Store
	Source, Destination store.Ref
	Manifests           store.Ref // a folder of this destination's own
	Skip                func(store.Ref) bool

	Hash        crypto.Hash   // records that rest on a weaker one are moved to it
	RenewBefore time.Duration // how long before its authority's certificate expires a record is renewed
	Options     formats.Options

	mu      sync.Mutex
	batch   *ers.Batch
	known   map[string]row
	pending []*task
	changes []row
	outcome Outcome
}

// Outcome tells what a run did.
type Outcome struct {
	Counts   map[string]int64 // objects by what became of them
	Manifest Manifest         // the latest, which is an earlier run's if this one changed nothing
	Warnings []string
	Err      error // the first failure of a single object; the others were not held up by it
}

// task is a record that may need writing.
type task struct {
	name    string // the object's, relative to the source
	etag    string // the object's; empty if it is gone
	exists  bool   // there is a record
	kind    string // what the batch does for it
	digest  []byte
	former  []byte
	replace string // the ETag of the record that was read
}

// What can become of an object.
const (
	unchanged = "unchanged"
	recorded  = "recorded"
	renewed   = "renewed"
	rehashed  = "rehashed"
	failed    = "failed"
)

// Do makes the pass. After an error, all that it wrote is sound and a later run goes on from there.
func (r *Run) Do(ctx context.Context) (Outcome, error) {
	r.outcome.Counts = map[string]int64{recorded: 0, unchanged: 0}
	if err := r.readManifests(ctx); err != nil {
		return Outcome{}, err
	}
	tasks, err := r.survey(ctx)
	if err != nil {
		return Outcome{}, err
	}
	if r.batch, err = ers.NewBatch(r.Hash, r.Options); err != nil {
		return Outcome{}, err
	}
	if err := r.each(ctx, tasks, r.examine); err != nil {
		return Outcome{}, err
	}
	if err := r.batch.Seal(ctx); err != nil {
		return Outcome{}, err
	}
	if err := r.each(ctx, r.pending, r.write); err != nil {
		return Outcome{}, err
	}
	err = r.writeManifest(ctx)
	return r.outcome, err
}

// survey compares the two listings with the manifests, and returns what needs a closer look.
func (r *Run) survey(ctx context.Context) (tasks []*task, err error) {
	records := map[string]bool{}
	for object, err := range r.Store.List(ctx, r.Destination, "") {
		if err != nil {
			return nil, err
		}
		if name, ok := strings.CutSuffix(object.Ref.Key[len(r.Destination.Key):], suffix); ok {
			records[name] = true
		}
	}
	for object, err := range r.Store.List(ctx, r.Source, "") {
		if err != nil {
			return nil, err
		}
		if r.Skip(object.Ref) || r.Source == r.Destination && strings.HasSuffix(object.Ref.Key, suffix) {
			continue
		}
		name := object.Ref.Key[len(r.Source.Key):]
		if row := r.known[name]; records[name] && row.ETag == object.ETag && row.Hash == r.Hash.String() && !r.due(row.Expires) {
			r.outcome.Counts[unchanged]++
		} else {
			tasks = append(tasks, &task{name: name, etag: object.ETag, exists: records[name]})
		}
		delete(records, name)
	}
	// A record outlives its object, which may only have moved to a colder place.
	for _, name := range slices.Sorted(maps.Keys(records)) {
		if r.due(r.known[name].Expires) {
			tasks = append(tasks, &task{name: name, exists: true})
		}
	}
	return tasks, nil
}

func (r *Run) due(expires time.Time) bool { return time.Until(expires) < r.RenewBefore }

// each does a step for many tasks. Only what would fail them all stops it.
func (r *Run) each(parent context.Context, tasks []*task, step func(context.Context, *task) error) error {
	group, ctx := errgroup.WithContext(parent)
	group.SetLimit(transfers)
	for _, t := range tasks {
		if ctx.Err() != nil {
			break
		}
		group.Go(func() error {
			err := step(ctx, t)
			if code := fault.CodeOf(err); err == nil || code.Class() != fault.Permanent || ctx.Err() != nil {
				return err
			}
			r.mu.Lock()
			defer r.mu.Unlock()
			r.outcome.Counts[failed]++
			if r.outcome.Err == nil {
				r.outcome.Err = fmt.Errorf("%s: %w", t.name, err)
			}
			return nil
		})
	}
	return cmp.Or(group.Wait(), context.Cause(parent))
}

func (r *Run) warn(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if warning := fmt.Sprintf(format, args...); !slices.Contains(r.outcome.Warnings, warning) {
		r.outcome.Warnings = append(r.outcome.Warnings, warning)
	}
}
