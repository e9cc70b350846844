package archive

import (
	"cmp"
	"context"
	"iter"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/internal/store/manifest"
)

// sighting is a name as it occurs in the source, in the destination or in a manifest. Sorted, the
// sightings of one name are together, and the latest manifest's comes last.
type sighting struct {
	Name string

	ETag string `json:",omitempty"` // of an object
	Size int64  `json:",omitempty"`

	Record bool `json:",omitempty"`

	Row      *manifest.Row `json:",omitempty"`
	Manifest int           `json:",omitempty"` // the number of the row's
	Resumed  bool          `json:",omitempty"` // an earlier attempt at this run wrote the row
}

func compareSightings(a, b sighting) int {
	return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Manifest, b.Manifest))
}

// listAhead is how many objects the source's listing may run ahead of their examination: two pages.
const listAhead = 2000

// examineAll reads the two listings and the manifests, all at once, and examines each object that
// they do not settle.
func (r *Run) examineAll(ctx context.Context, sightings *spool[sighting]) error {
	group, ctx := errgroup.WithContext(ctx)
	objects := make(chan sighting, listAhead)
	group.Go(func() error {
		// After an error the channel stays open, so that nobody takes the listing for complete.
		err := r.listObjects(ctx, objects)
		if err == nil {
			close(objects)
		}
		return err
	})
	group.Go(func() error {
		tasks, err := r.survey(ctx, objects, sightings)
		if err != nil {
			return err
		}
		r.batch, err = ers.NewBatch(r.Hash, r.Options)
		if err != nil {
			return err
		}
		return r.each(ctx, tasks, r.examine)
	})
	return group.Wait()
}

// survey returns the run's tasks. Mostly it must have seen every name first. But with no records
// or manifests every object is new, so a first run reads them while they are still being listed.
func (r *Run) survey(parent context.Context, objects <-chan sighting, sightings *spool[sighting]) (iter.Seq2[task, error], error) {
	group, ctx := errgroup.WithContext(parent)
	hasPast := false
	joinObjects := sync.OnceFunc(func() {
		hasPast = true
		group.Go(func() error {
			for object, err := range received(ctx, objects) {
				if err == nil {
					err = sightings.add(object)
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	})
	add := func(s sighting) error {
		joinObjects()
		return sightings.add(s)
	}
	group.Go(func() error { return r.listRecords(ctx, add) })
	group.Go(func() error { return r.readManifests(ctx, add) })
	err := group.Wait()
	if hasPast {
		return r.tasks(sightings.sorted()), err
	}
	return r.tasks(received(parent, objects)), err
}

// received yields what comes from a channel until that is closed, or ctx ends.
func received(ctx context.Context, objects <-chan sighting) iter.Seq2[sighting, error] {
	return func(yield func(sighting, error) bool) {
		for {
			select {
			case object, more := <-objects:
				if !more || !yield(object, nil) {
					return
				}
			case <-ctx.Done():
				yield(sighting{}, context.Cause(ctx))
				return
			}
		}
	}
}

func (r *Run) listObjects(ctx context.Context, objects chan<- sighting) error {
	for object, err := range r.Store.List(ctx, r.Source, "") {
		if err != nil {
			return err
		}
		isRecord := r.Source == r.Destination && strings.HasSuffix(object.Ref.Key, manifest.RecordSuffix)
		if isRecord || r.Skip(object.Ref) {
			continue
		}
		select {
		case objects <- sighting{Name: object.Ref.Key[len(r.Source.Key):], ETag: object.ETag, Size: object.Size}:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

func (r *Run) listRecords(ctx context.Context, add func(sighting) error) error {
	for object, err := range r.Store.List(ctx, r.Destination, "") {
		if err != nil {
			return err
		}
		name, isRecord := strings.CutSuffix(object.Ref.Key[len(r.Destination.Key):], manifest.RecordSuffix)
		if !isRecord {
			continue
		}
		if err := add(sighting{Name: name, Record: true}); err != nil {
			return err
		}
	}
	return nil
}

// tasks joins the sightings of each name, and yields those that the manifests do not settle.
func (r *Run) tasks(sightings iter.Seq2[sighting, error]) iter.Seq2[task, error] {
	return func(yield func(task, error) bool) {
		var t *task
		resumed := false
		finish := func() bool {
			if t == nil {
				return true
			}
			if !r.settled(t, resumed) {
				return yield(*t, nil)
			}
			if t.HasRecord {
				r.noteExpiry(t.Known.Expires)
			}
			return true
		}
		for s, err := range sightings {
			if err != nil {
				yield(task{}, err)
				return
			}
			if t == nil || s.Name != t.Name {
				if !finish() {
					return
				}
				t, resumed = &task{Name: s.Name}, false
			}
			switch {
			case s.Row != nil:
				t.Known, resumed = *s.Row, s.Resumed
			case s.Record:
				t.HasRecord = true
			default:
				t.ETag, t.Size = s.ETag, s.Size
			}
		}
		finish()
	}
}

// settled reports whether an object needs no request, and if so counts it.
func (r *Run) settled(t *task, resumed bool) bool {
	known := t.Known
	recordDue := t.HasRecord && r.due(known.Expires)
	switch {
	case t.ETag != "":
		if !t.HasRecord || recordDue || !t.asKnown() || known.HashFunc() != r.Hash {
			return false
		}
		if resumed && known.State == manifest.Replaced {
			r.report(changed, t.Name)
		}
		r.count(unchanged)
		return true
	case t.isSuperseded():
		return !recordDue
	case known.State != manifest.Missing || recordDue:
		return false
	}
	// To remove a missing object's record is to acknowledge the loss.
	if t.HasRecord || resumed {
		r.report(missing, t.Name)
	}
	return true
}

// asKnown reports whether the object is the version that the manifests describe.
func (t *task) asKnown() bool {
	return t.Known.ETag == t.ETag && t.Known.State != manifest.Changed && t.Known.State != manifest.Missing
}

func (t *task) isSuperseded() bool { return strings.HasPrefix(t.Name, manifest.Superseded) }
