package worker

import (
	"cmp"
	"context"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/tasks"
)

const expandChunk = 500

// expand fills a batch with a job for each object under a prefix. Done again after a crash, it
// finds the jobs that it had added.
func (a *attempt) expand(ctx context.Context) error {
	batch, request := a.client.Batch(a.job.Each), a.job
	request.Each, request.Priority = "", cmp.Or(request.Priority, tasks.Bulk)
	request.Trace = "" // no viewer could show a million jobs as one trace
	size, quota := int64(expandChunk), int64(0)
	if limits := a.config.Tenants[a.job.Tenant]; limits != nil && limits.Quota > 0 {
		size, quota = min(size, (limits.Quota+1)/2), limits.Quota
	}
	var chunk []tasks.Job
	flush := func() (goOn bool, err error) {
		for {
			status, err := batch.Status(ctx)
			// Cancelling a batch seals it, and so does a listing that fails. After a first attempt, this job may have.
			if err == nil && status.Sealed && a.claim.Starts == 1 {
				err = fault.New(fault.Cancelled, "its batch was closed before all of it was listed").WithHint("submit the prefix again; nothing is signed twice")
			}
			if err != nil || status.Sealed {
				return false, err
			}
			// Its own earlier jobs, and not the tenant's, so that two listings cannot wait for each other.
			if quota == 0 || status.Open+int64(len(chunk)) <= quota {
				break
			}
			clock.Sleep(ctx, 100*time.Millisecond)
		}
		_, err = batch.Add(ctx, chunk...)
		chunk = chunk[:0]
		return err == nil, err
	}
	for job, err := range plan.Expand(ctx, a.config, a.store, request) {
		if err != nil {
			return err
		}
		chunk = append(chunk, job)
		if int64(len(chunk)) == size {
			if goOn, err := flush(); !goOn {
				return err
			}
		}
	}
	if goOn, err := flush(); !goOn {
		return err
	}
	return batch.Seal(ctx)
}

// abandonBatch ends a batch that cannot be filled, with this job in it to say why.
func (a *attempt) abandonBatch(ctx context.Context) error {
	if err := a.queue.Submit(ctx, a.job.Each, []queue.Submission{{ID: a.claim.ID}}); err != nil {
		return err
	}
	if err := a.queue.Seal(ctx, a.job.Each); fault.CodeOf(err) != fault.NotFound {
		return err
	}
	return nil
}
