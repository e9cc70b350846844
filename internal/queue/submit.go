package queue

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/hibiken/asynq"
	"golang.org/x/sync/errgroup"
)

// The lanes. Bulk has workers' slots of its own, so it can hold up neither of the others.
const (
	High   = "high"
	Normal = "normal"
	Bulk   = "bulk"

	// Listing has slots of its own too: its jobs make others, and may wait for them.
	Listing = "listing"
)

const taskType = "signmill:job:v1"

// Submission is a job to accept.
type Submission struct {
	ID, Tenant, Lane string
	Spec             []byte // empty to reopen a known job as it is
	Again            bool   // run it even if it has succeeded

	// Terms are what [Queue.Unlogged] finds the job by.
	Terms []string

	// Subject names the document. A success dismisses the earlier failures that have its subject.
	Subject string
}

// Submit accepts jobs, into a batch if one is named. A job that is open is left as it is, and
// so is one that has succeeded, unless it has Again. Once Submit returns nil, every job will end.
func (q *Queue) Submit(ctx context.Context, batch string, jobs []Submission) error {
	var view View
	if batch != "" {
		view = OfBatch(batch)
	}
	if batch != "" && len(jobs) > 0 && len(jobs[0].Spec) == 0 { // a retry, which starts the batch's retention afresh
		if err := q.keepBatch(ctx, batch, time.Now()); err != nil {
			return err
		}
	}
	byShard := map[int][]any{}
	for _, job := range jobs {
		shard := q.shardOf(job.ID)
		byShard[shard] = append(byShard[shard], job.ID, job.Tenant, job.Spec, job.Lane, job.Again, job.hashedTerms(), job.hashedSubject())
	}
	for shard, args := range byShard {
		tasks, err := q.run(ctx, "submit.lua", shard, append([]any{string(view), pendingKey(Bulk, shard), q.bulkLaneSize()}, args...)...).StringSlice()
		if err != nil {
			return err
		}
		// The jobs are accepted now, and would wait for a sweep if their caller left.
		if err := q.send(context.WithoutCancel(ctx), shard, tasks); err != nil {
			return err
		}
	}
	return nil
}

// send hands tasks to asynq. Until then they are listed as unsent, so that a worker can send
// them for a producer that has died.
func (q *Queue) send(ctx context.Context, shard int, tasks []string) error {
	if len(tasks) == 0 {
		return nil
	}
	var group errgroup.Group
	group.SetLimit(250) // they share their round trips
	for _, task := range tasks {
		group.Go(func() error { return q.enqueue(ctx, shard, task) })
	}
	if err := group.Wait(); err != nil {
		return q.explain(err)
	}
	return q.explain(q.rdb.ZRem(ctx, prefix(shard)+"unsent", tasks).Err())
}

// enqueue hands one task to asynq, unless asynq has it already.
func (q *Queue) enqueue(ctx context.Context, shard int, task string, options ...asynq.Option) error {
	// Attempts are counted in the record; asynq must never give up and archive a task.
	options = append(options, asynq.MaxRetry(math.MaxInt32), asynq.Timeout(7*24*time.Hour),
		asynq.TaskID(task), asynq.Queue(laneQueue(laneOf(task), shard)))
	_, err := q.asynq.EnqueueContext(ctx, asynq.NewTask(taskType, []byte(task)), options...)
	if errors.Is(err, asynq.ErrTaskIDConflict) {
		return nil
	}
	return err
}

// laneOf returns the lane of a task, which reads "JOB ROUND TIME LANE".
func laneOf(task string) string { return task[strings.LastIndexByte(task, ' ')+1:] }

// laneQueue names an asynq queue. asynq puts the name in braces, so the brace in it ends the
// Cluster hash tag at the shard: a node that fails over loses a task only with its record.
func laneQueue(lane string, shard int) string { return fmt.Sprintf("%d}signmill-%s", shard, lane) }

// laneKeys starts the keys that asynq has for a lane.
func laneKeys(lane string, shard int) string { return "asynq:{" + laneQueue(lane, shard) + "}:" }

// pendingKey names the list in which asynq keeps a lane's waiting tasks.
func pendingKey(lane string, shard int) string { return laneKeys(lane, shard) + "pending" }

// Cancel ends jobs that have not started. One that is running goes on to its end, unless it
// has to wait or try again.
func (q *Queue) Cancel(ctx context.Context, ids ...string) error {
	for shard, args := range q.byShard(ids) {
		if err := q.run(ctx, "cancel.lua", shard, args...).Err(); err != nil {
			return err
		}
	}
	return nil
}

// Dismiss marks those of the jobs that stand failed as needing no more attention, and returns how
// many that changed. A job that is queued again loses the mark.
func (q *Queue) Dismiss(ctx context.Context, ids ...string) (dismissed int, err error) {
	for shard, args := range q.byShard(ids) {
		n, err := q.run(ctx, "dismiss.lua", shard, args...).Int()
		if err != nil {
			return dismissed, err
		}
		dismissed += n
	}
	return dismissed, nil
}

func (q *Queue) byShard(ids []string) map[int][]any {
	shards := map[int][]any{}
	for _, id := range ids {
		shards[q.shardOf(id)] = append(shards[q.shardOf(id)], id)
	}
	return shards
}
