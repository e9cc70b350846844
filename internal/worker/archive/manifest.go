package archive

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/manifest"
)

// readManifests learns what earlier runs did, and raises the run's hash to the strongest they used.
func (r *Run) readManifests(parent context.Context, add func(sighting) error) error {
	var mu sync.Mutex
	files := map[int]manifest.File{}
	group, ctx := errgroup.WithContext(parent)
	memory := semaphore.NewWeighted(transferMemory / 2)
	for object, err := range r.Store.List(ctx, r.Manifests, "") {
		if err != nil {
			group.Go(func() error { return err })
			break
		}
		number, isManifest := manifest.Number(object.Ref.Key)
		if !isManifest {
			continue
		}
		share := shareOf(object.Size)
		if memory.Acquire(ctx, share) != nil {
			break
		}
		group.Go(func() error {
			defer memory.Release(share)
			file, err := r.readManifest(ctx, object, number, add)
			if err != nil {
				return fmt.Errorf("%s: %w", object.Ref, err)
			}
			mu.Lock()
			defer mu.Unlock()
			files[number] = file
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for _, number := range slices.Sorted(maps.Keys(files)) {
		if files[number].Previous != r.outcome.Manifest.SHA256 {
			r.warn("a manifest before %s is changed or missing, so a changed object may go unnoticed; run: verify log", r.Manifests.Join(manifest.Name(number)))
		}
		r.latest, r.outcome.Manifest = number, files[number]
	}
	return context.Cause(parent)
}

func (r *Run) readManifest(ctx context.Context, object store.Object, number int, add func(sighting) error) (manifest.File, error) {
	file, err := r.Store.Open(ctx, object.Ref, object.ETag)
	if err != nil {
		return manifest.File{}, err
	}
	defer file.Close()
	return manifest.Read(formats.Stream(file), func(h manifest.Header, row manifest.Row) error {
		r.mu.Lock()
		r.Hash = max(r.Hash, row.HashFunc()) // package crypto numbers these three by strength
		r.mu.Unlock()
		resumed := !r.Resumes.IsZero() && h.Written.After(r.Resumes)
		return add(sighting{Name: row.Name, Row: &row, Manifest: number, Resumed: resumed})
	})
}

func (r *Run) writeManifest(ctx context.Context) error {
	if r.changes.count == 0 {
		return nil
	}
	const rowSize = 300
	ref := r.Manifests.Join(manifest.Name(r.latest + 1))
	file := r.Store.Create(ctx, ref, store.CreateOptions{ContentType: "application/jsonl", SizeHint: int64(rowSize * r.changes.count)})
	defer file.Abort()
	header := manifest.Header{Source: r.Source.String(), Destination: r.Destination.String(), Previous: r.outcome.Manifest.SHA256, Written: time.Now().UTC()}
	var err error
	r.outcome.Manifest, err = manifest.Write(file, header, r.changes.sorted())
	if err != nil {
		return err
	}
	r.outcome.Wrote = true // a run that fails has no outcome
	return retryIfTaken(ref, file.Commit())
}

// retryIfTaken makes a refused write an outage. Either it landed unanswered, or a rival run was
// first, and in both cases another attempt reads what is there.
func retryIfTaken(ref store.Ref, err error) error {
	if fault.CodeOf(err) == fault.DestinationExists {
		return fault.New(fault.StoreUnavailable, "%s was written while the run went on", ref)
	}
	return err
}
