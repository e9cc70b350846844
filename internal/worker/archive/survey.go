package archive

import (
	"cmp"
	"context"
	"iter"
	"strings"

	"golang.org/x/sync/errgroup"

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

// survey reads the two listings and the manifests, all at once.
func (r *Run) survey(ctx context.Context, sightings *spool[sighting]) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return r.listObjects(ctx, sightings) })
	group.Go(func() error { return r.listRecords(ctx, sightings) })
	group.Go(func() error { return r.readManifests(ctx, sightings) })
	return group.Wait()
}

func (r *Run) listObjects(ctx context.Context, sightings *spool[sighting]) error {
	for object, err := range r.Store.List(ctx, r.Source, "") {
		if err != nil {
			return err
		}
		isRecord := r.Source == r.Destination && strings.HasSuffix(object.Ref.Key, manifest.RecordSuffix)
		if isRecord || r.Skip(object.Ref) {
			continue
		}
		if err := sightings.add(sighting{Name: object.Ref.Key[len(r.Source.Key):], ETag: object.ETag, Size: object.Size}); err != nil {
			return err
		}
	}
	return nil
}

func (r *Run) listRecords(ctx context.Context, sightings *spool[sighting]) error {
	for object, err := range r.Store.List(ctx, r.Destination, "") {
		if err != nil {
			return err
		}
		name, isRecord := strings.CutSuffix(object.Ref.Key[len(r.Destination.Key):], manifest.RecordSuffix)
		if !isRecord {
			continue
		}
		if err := sightings.add(sighting{Name: name, Record: true}); err != nil {
			return err
		}
	}
	return nil
}

// tasks joins the sightings of each name, and yields those that the manifests do not settle.
func (r *Run) tasks(sightings *spool[sighting]) iter.Seq2[task, error] {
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
		for s, err := range sightings.sorted() {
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
