package batch

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/tasks"
)

const (
	chunkSize = 250                   // the most jobs that are submitted together
	chunkWait = 50 * time.Millisecond // how long a job waits for others to fill its chunk
	smallRun  = 20                    // a run with more documents goes to the bulk lane
)

// add stages the documents and submits their jobs. The two go on side by side, so that workers start
// on the first uploads, and a slow upload holds up no other.
func (r *Run) add(ctx context.Context, batch *tasks.Batch, docs iter.Seq2[document, error]) error {
	jobs := make(chan tasks.Job, chunkSize)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(jobs)
		return r.stageAll(ctx, docs, jobs)
	})
	group.Go(func() error {
		for first := range jobs {
			if err := r.addChunk(ctx, batch, fillChunk(first, jobs)); err != nil {
				return err
			}
		}
		return nil
	})
	return group.Wait()
}

// stageAll sends the job of each document, or prints why it has none.
func (r *Run) stageAll(ctx context.Context, docs iter.Seq2[document, error], jobs chan<- tasks.Job) error {
	group, ctx := r.newTransfers(ctx)
	start := func(docs []document, priority tasks.Priority) {
		for _, doc := range docs {
			group.Go(func() error { return r.stageOne(ctx, doc, priority, jobs) })
		}
	}
	var waiting []document // until it is known whether the run is small
	count := 0
	for doc, err := range docs {
		if err == nil {
			err = ctx.Err()
		}
		if err != nil {
			return group.Wait(err)
		}
		if doc.skipped != "" {
			r.Printer.Skip(doc.skipped)
			continue
		}
		count++
		waiting = append(waiting, doc)
		if count > smallRun {
			r.Printer.Progress.Expect(count)
			start(waiting, tasks.Bulk)
			waiting = waiting[:0]
		}
	}
	r.Printer.Progress.Expect(count)
	start(waiting, tasks.Normal)
	return group.Wait(nil)
}

func (r *Run) stageOne(ctx context.Context, doc document, priority tasks.Priority, jobs chan<- tasks.Job) error {
	job, err := r.stage(ctx, doc)
	if errors.Is(err, errUnsettled) { // the watch's next scan finds the new version
		return nil
	}
	if stopsRun(ctx, err) {
		return err
	}
	if err != nil {
		return r.Printer.Print(refused(doc, err), false)
	}
	job.Priority = cmp.Or(job.Priority, priority)
	select {
	case jobs <- job:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// fillChunk returns a job with those that follow it soon enough.
func fillChunk(first tasks.Job, jobs <-chan tasks.Job) []tasks.Job {
	chunk := []tasks.Job{first}
	for due := time.After(chunkWait); len(chunk) < chunkSize; {
		select {
		case job, more := <-jobs:
			if !more {
				return chunk
			}
			chunk = append(chunk, job)
		case <-due:
			return chunk
		}
	}
	return chunk
}

func (r *Run) addChunk(ctx context.Context, batch *tasks.Batch, jobs []tasks.Job) error {
	status, err := batch.Status(ctx)
	if err != nil {
		return err
	}
	if status.Sealed {
		return fault.New(fault.Cancelled, "batch %s was cancelled before all its documents were submitted", batch.ID).WithHint("run the same command again to resume")
	}
	ids, err := batch.Add(ctx, jobs...)
	for _, id := range ids {
		r.accepted.add(id)
	}
	return err
}
