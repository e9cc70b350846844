package queue

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/internal/clock"
)

// asynq renews the lease of each running task every 5 s, to 30 s ahead, but its own sweep takes
// up to two minutes to notice one that has stopped. A slow job keeps being renewed.
const (
	asynqLease  = 30 * time.Second
	silence     = 15 * time.Second // three missed renewals mean a dead worker
	sweepEvery  = 2 * time.Second
	graceSweeps = 4 // after Redis was unreachable, living workers get this long to renew
)

// sweep recovers the jobs of dead workers and producers, and forgets old batches, until ctx ends.
func (q *Queue) sweep(ctx context.Context, log *slog.Logger) {
	healthy := 0 // sweeps in a row that were on time and reached Redis
	last := time.Now()
	for clock.Sleep(ctx, sweepEvery) {
		err := errors.Join(q.sendUnsent(ctx), q.feedAll(ctx), q.forgetBatches(ctx))
		healthy++
		if err != nil || time.Since(last) > 2*sweepEvery {
			healthy = 0
		}
		last = time.Now()
		if healthy < graceSweeps {
			continue
		}
		n, err := q.requeueSilent(ctx, time.Now().Add(-silence))
		if err != nil {
			healthy = 0
		}
		if n > 0 {
			log.Warn("requeued the jobs of a worker that has gone silent", "jobs", n)
		}
	}
}

// requeueSilent requeues the jobs whose lease has not been renewed since the given time. It
// relies on asynq's key layout, which has no public way to hurry recovery.
func (q *Queue) requeueSilent(ctx context.Context, since time.Time) (total int, err error) {
	for shard := range q.shards {
		holders := []string{pulledKeys(shard)}
		for _, lane := range []string{High, Normal, Bulk, Listing} {
			holders = append(holders, laneKeys(lane, shard))
		}
		for _, keys := range holders {
			tasks, err := q.run(ctx, "revive.lua", shard, keys, since.Add(asynqLease).Unix(), laneKeys(Bulk, shard)).StringSlice()
			if err != nil {
				return total, err
			}
			if err := q.send(ctx, shard, tasks); err != nil {
				return total, err
			}
			for _, task := range tasks {
				q.run(ctx, "hurry.lua", shard, laneKeys(laneOf(task), shard), task) // if this fails, the job only waits its turn
			}
			total += len(tasks)
		}
	}
	return total, nil
}

// sendUnsent sends the tasks of producers that died between accepting a job and telling asynq.
func (q *Queue) sendUnsent(ctx context.Context) error {
	old := strconv.FormatInt(time.Now().Add(-silence).UnixMicro(), 10)
	for shard := range q.shards {
		tasks, err := q.rdb.ZRangeArgs(ctx, redis.ZRangeArgs{Key: prefix(shard) + "unsent", Start: "-inf", Stop: old, ByScore: true, Count: 1000}).Result()
		if err != nil {
			return q.explain(err)
		}
		if err := q.send(ctx, shard, tasks); err != nil {
			return err
		}
	}
	return nil
}
