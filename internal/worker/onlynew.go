package worker

import (
	"context"
	"encoding/json"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// concurrentLookups hides the store's round trips when most of a prefix has its outputs.
const concurrentLookups = 64

// newOnly drops the jobs whose source has its output, for a prefix submitted with only_new. It is
// a shortcut that reads no document: a job that it is unsure of is kept, and meets the whole rule
// in done.go. outdated counts the dropped ones whose profile has changed since.
func (a *attempt) newOnly(ctx context.Context, jobs []tasks.Job) (kept []tasks.Job, outdated int64, err error) {
	var changed atomic.Int64
	dropped := make([]bool, len(jobs))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(concurrentLookups)
	for i, job := range jobs {
		p, err := plan.New(a.config, job)
		if err != nil {
			continue // the job reports its own refusal
		}
		group.Go(func() error {
			found, err := a.outputOf(ctx, p)
			if found == nil || err != nil {
				return err
			}
			format, _ := catalog.Named(found.Format)
			isOutdated := p.Outdated(format, found.recipe()) != ""
			dropped[i] = !isOutdated || !job.Overwrite
			if isOutdated && dropped[i] {
				changed.Add(1)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, 0, err
	}
	for i, job := range jobs {
		if !dropped[i] {
			kept = append(kept, job)
		}
	}
	return kept, changed.Load(), nil
}

// outputOf returns the logged output that this version of a job's source has at the job's
// destination, or nil.
func (a *attempt) outputOf(ctx context.Context, p *plan.Plan) (*report, error) {
	for _, ref := range p.Destinations() {
		there, err := a.store.Stat(ctx, ref)
		if !final(err) {
			return nil, err
		}
		if err != nil {
			continue
		}
		found, err := a.remembered(ctx, p, there)
		if found != nil || err != nil {
			return found, err
		}
		found, err = a.loggedFor(ctx, p, there)
		if found != nil || err != nil {
			return found, err
		}
	}
	return nil, nil
}

// remembered returns a job's success, if Redis has it and the object is still its output.
func (a *attempt) remembered(ctx context.Context, p *plan.Plan, object store.Object) (*report, error) {
	record, err := a.queue.Get(ctx, p.ID())
	if fault.CodeOf(err) == fault.NotFound {
		return nil, nil
	}
	if err != nil || record.State != string(tasks.Succeeded) {
		return nil, err
	}
	var r report
	if json.Unmarshal(record.Result, &r) != nil || !r.describes(object) {
		return nil, nil
	}
	if r.SourceVersion != p.SourceVersion { // a retry took another version
		return nil, nil
	}
	return &r, nil
}

// loggedFor returns the entry of the job that wrote an object, if that job did the same operation
// on the same version of the source. Its other options may differ.
func (a *attempt) loggedFor(ctx context.Context, p *plan.Plan, object store.Object) (*report, error) {
	e, err := a.audit.FindAny(ctx, audit.ByJob(object.Metadata[metaJob]), func(e audit.Entry) bool {
		version := e.Details[detailOutputVersion] // older entries have none
		sameOutput := e.Output == object.Ref.String() && (version == "" || version == object.ETag)
		sameSource := e.Source == p.Source && e.SourceVersion == p.SourceVersion
		// With auto, another job may have chosen a format that the source's content would not give.
		sameFormat := e.Job == p.ID() || p.Operation != tasks.Sign || e.Format == catalog.Likely(p.Format, p.Source).Name
		return e.Kind == audit.Kind(p.Operation) && e.Outcome == string(tasks.Succeeded) && sameOutput && sameSource && sameFormat
	})
	if e == nil || err != nil {
		return nil, err
	}
	return reportOf(*e), nil
}
