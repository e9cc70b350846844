package worker

import (
	"context"
	"sync"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/tasks"
)

// emptiness remembers which batches have found their destination empty.
type emptiness struct {
	mu      sync.Mutex
	byBatch map[string]*firstLook
}

// firstLook is what a worker saw at the destination of the first job that it ran of a batch.
type firstLook struct {
	to    string
	once  sync.Once
	empty bool
}

// startedEmpty reports whether the job's batch has found its destination empty, so that the
// job need not look for an earlier output. That spares a third of its requests to S3.
//
// It is only for a first attempt with a create-only write. If something has appeared at the
// destination since, that write fails, and [attempt.yield] applies the rule to what is there.
func (a *attempt) startedEmpty(ctx context.Context) bool {
	if a.claim.Repeat || a.mayReplace() || a.job.Batch == "" || a.job.Priority != tasks.Bulk {
		return false
	}
	to, err := config.Folder(a.job.To)
	if err != nil {
		return false
	}
	look := a.emptiness.of(a.job)
	if look.to != a.job.To {
		return false
	}
	look.once.Do(func() {
		for range a.store.ListBy(ctx, to, "", 2) {
			return // an object, or an error
		}
		look.empty = true
	})
	return look.empty
}

func (e *emptiness) of(job tasks.Job) *firstLook {
	const batches = 256
	e.mu.Lock()
	defer e.mu.Unlock()
	if look := e.byBatch[job.Batch]; look != nil {
		return look
	}
	if e.byBatch == nil || len(e.byBatch) == batches {
		e.byBatch = map[string]*firstLook{}
	}
	e.byBatch[job.Batch] = &firstLook{to: job.To}
	return e.byBatch[job.Batch]
}
