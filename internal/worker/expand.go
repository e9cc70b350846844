package worker

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/tasks"
)

// expandChunk is how many jobs are added to a batch at once.
const expandChunk = 500

// errSealed says that an earlier attempt has filled and sealed the batch.
var errSealed = errors.New("the batch is complete")

// expand fills a batch with a job for each object under a prefix. Repeated after a crash, it finds
// the jobs that it had added.
func (a *attempt) expand(ctx context.Context) error {
	request := a.job
	request.Each = ""
	request.OnlyNew = false
	request.Priority = cmp.Or(request.Priority, tasks.Bulk)
	request.Trace = "" // no viewer could show a million jobs as one trace

	f := filler{attempt: a, batch: a.client.Batch(a.job.Each)}
	err := f.fill(ctx, request)
	if errors.Is(err, errSealed) {
		return nil
	}
	if err != nil {
		return err
	}
	if f.outdated > 0 {
		a.log.Warn("outputs were kept, though their profile has changed; overwrite would sign them afresh",
			"source", a.job.Source, "batch", f.batch.ID, "outputs", f.outdated)
	}
	return f.batch.Seal(ctx)
}

// filler adds a prefix's jobs to a batch.
type filler struct {
	*attempt
	batch    *tasks.Batch
	quota    int64 // the tenant's open jobs; 0 for no limit
	outdated int64 // outputs that only_new has kept, though their profile has changed
}

func (f *filler) fill(ctx context.Context, request tasks.Job) error {
	size := expandChunk
	if limits := f.config.Tenants[request.Tenant]; limits != nil && limits.Quota > 0 {
		f.quota = limits.Quota
		size = int(min(expandChunk, (f.quota+1)/2)) // so that one half runs while the other is added
	}
	var chunk []tasks.Job
	for job, err := range plan.Expand(ctx, f.config, f.store, request) {
		if err != nil {
			return err
		}
		chunk = append(chunk, job)
		if len(chunk) < size {
			continue
		}
		if err := f.add(ctx, chunk); err != nil {
			return err
		}
		chunk = chunk[:0]
	}
	return f.add(ctx, chunk)
}

func (f *filler) add(ctx context.Context, jobs []tasks.Job) error {
	if f.job.OnlyNew {
		kept, outdated, err := f.newOnly(ctx, jobs)
		if err != nil {
			return err
		}
		jobs = kept
		f.outdated += outdated
	}
	if err := f.awaitRoom(ctx, int64(len(jobs))); err != nil {
		return err
	}
	_, err := f.batch.Add(ctx, jobs...)
	return err
}

// awaitRoom returns once the batch can take n more jobs. It counts the batch's open jobs and not
// the tenant's, so that two listings cannot wait for each other.
func (f *filler) awaitRoom(ctx context.Context, n int64) error {
	for {
		status, err := f.batch.Status(ctx)
		switch {
		case err != nil:
			return err
		case status.Sealed && f.claim.Starts > 1:
			return errSealed
		case status.Sealed: // it was cancelled, or an earlier listing failed
			return fault.New(fault.Cancelled, "its batch was closed before all of it was listed").WithHint("submit the prefix again; nothing is signed twice")
		case f.quota == 0 || status.Open+n <= f.quota:
			return nil
		}
		if !clock.Sleep(ctx, 100*time.Millisecond) {
			return ctx.Err()
		}
	}
}

// abandonBatch ends a batch that cannot be filled, with this job in it to say why.
func (a *attempt) abandonBatch(ctx context.Context) error {
	if err := a.queue.Submit(ctx, a.job.Each, []queue.Submission{{ID: a.claim.ID}}); err != nil {
		return err
	}
	err := a.queue.Seal(ctx, a.job.Each)
	if fault.CodeOf(err) == fault.NotFound {
		return nil
	}
	return err
}
