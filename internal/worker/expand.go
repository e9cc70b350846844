package worker

import (
	"cmp"
	"context"
	"errors"
	"slices"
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

// errPaused says that a listing would wait for as long as its tenant is paused.
var errPaused = errors.New("the tenant is paused, and its quota is full")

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
	if limits := f.config.Tenants[request.Tenant]; limits != nil {
		f.quota = limits.Quota
	}
	var chunk []tasks.Job
	for job, err := range plan.Expand(ctx, f.config, f.store, request) {
		if err != nil {
			return err
		}
		chunk = append(chunk, job)
		if len(chunk) < expandChunk {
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
	for {
		room, err := f.awaitRoom(ctx, int64(len(jobs)))
		if err != nil {
			return err
		}
		_, err = f.batch.Add(ctx, jobs[:room.Reserved]...)
		room.Release()
		jobs = jobs[room.Reserved:]
		if err != nil || len(jobs) == 0 {
			return err
		}
	}
}

// awaitRoom returns once the tenant's quota has room for some of n more jobs.
func (f *filler) awaitRoom(ctx context.Context, n int64) (queue.Room, error) {
	for {
		status, err := f.batch.Status(ctx)
		switch {
		case err != nil:
			return queue.Room{}, err
		case status.Sealed && f.claim.Starts > 1:
			return queue.Room{}, errSealed
		case status.Sealed: // it was cancelled, or an earlier listing failed
			return queue.Room{}, fault.New(fault.Cancelled, "its batch was closed before all of it was listed").WithHint("submit the prefix again; nothing is signed twice")
		case f.quota == 0 || n == 0:
			return queue.Room{Reserved: n, Release: func() {}}, nil
		}
		room, err := f.queue.Reserve(ctx, f.job.Tenant, f.quota, 1, n)
		if err != nil || room.Reserved > 0 {
			return room, err
		}
		// A listing is an open job itself. It lends that place to its batch, or listings that fill the
		// quota would wait for each other.
		if status.Open == 0 {
			room.Reserved = 1
			return room, nil
		}
		// No room will come during a pause, and other tenants' listings need this one's slot.
		pauses, err := f.queue.Pauses(ctx)
		if err != nil {
			return queue.Room{}, err
		}
		if slices.ContainsFunc(pauses, func(p queue.Paused) bool { return p.Covers(f.job.Tenant) }) {
			return queue.Room{}, fault.New(fault.QuotaExceeded, "%w", errPaused).WithHint("the listing goes on once the tenant is resumed")
		}
		if !clock.Sleep(ctx, 50*time.Millisecond) {
			return queue.Room{}, ctx.Err()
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
