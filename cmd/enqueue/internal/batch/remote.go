package batch

import (
	"context"
	"iter"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

func (r *Run) remoteDocuments(ctx context.Context, request tasks.Job) iter.Seq2[document, error] {
	return func(yield func(document, error) bool) {
		ref, err := store.ParseRef(request.Source)
		if err != nil {
			yield(document{}, err)
			return
		}
		if request.SourceVersion != "" && !ref.IsPrefix() {
			yield(r.single(request), nil)
			return
		}
		if request.Operation == tasks.Archive {
			ref = ref.Join("")
		}
		if !ref.IsPrefix() {
			object, err := r.Store.Stat(ctx, ref)
			if stopsRun(ctx, err) && fault.CodeOf(err) != fault.BucketNotFound {
				yield(document{}, err)
				return
			}
			ref = ref.Join("")
			if err == nil || !r.holdsObjects(ctx, ref) {
				request.SourceVersion = object.ETag
				yield(r.single(request), nil)
				return
			}
		}
		request.Source = ref.String()
		if request.TakesPrefix() {
			yield(document{Job: request}, nil)
			return
		}
		if request.Operation == tasks.Verify {
			manifest := catalog.ManifestIn(func(name string) bool { return plan.Exists(ctx, r.Store, request.Source+name) })
			if manifest != "" {
				request.Source += manifest
				yield(r.single(request), nil)
				return
			}
		}
		for job, err := range plan.List(ctx, r.Config, r.Store, request) {
			skipped := r.Selection.skipsMember(request, strings.TrimPrefix(job.Source, request.Source))
			if !yield(document{Job: job, skipped: skipped}, err) {
				return
			}
		}
	}
}

func (r *Run) holdsObjects(ctx context.Context, prefix store.Ref) bool {
	for _, err := range r.Store.ListBy(ctx, prefix, "", 2) {
		return err == nil
	}
	return false
}
