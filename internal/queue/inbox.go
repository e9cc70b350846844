package queue

import (
	"context"
	"errors"
	"math"

	"github.com/redis/go-redis/v9"
)

// Mark says where in the log a job's outcome is.
type Mark struct {
	ID, Outcome string
	Index       int64
}

// Cursor returns how many of the log's entries are settled, or -1 if Redis does not know.
func (q *Queue) Cursor(ctx context.Context) (int64, error) {
	least := int64(math.MaxInt64)
	for shard := range q.shards {
		cursor, err := q.rdb.Get(ctx, prefix(shard)+"cursor").Int64()
		if errors.Is(err, redis.Nil) {
			return -1, nil
		}
		if err != nil {
			return 0, q.explain(err)
		}
		least = min(least, cursor)
	}
	return least, nil
}

// Pending returns about limit entries that wait for the log. None is there twice.
func (q *Queue) Pending(ctx context.Context, limit int) (entries [][]byte, err error) {
	streams, err := q.rdb.Pipelined(ctx, func(p redis.Pipeliner) error {
		for shard := range q.shards {
			p.XRangeN(ctx, prefix(shard)+"entries", "-", "+", int64(max(1, limit/q.shards)))
		}
		return nil
	})
	for _, stream := range streams {
		for _, message := range stream.(*redis.XMessageSliceCmd).Val() {
			entry, _ := message.Values["entry"].(string)
			entries = append(entries, []byte(entry))
		}
	}
	return entries, q.explain(err)
}

// Settle notes that the entries from first up to next are in the log, ends their jobs and
// moves the cursor. Unless the caller is replaying the log after a cursor of -1, it fails if
// that would skip entries.
func (q *Queue) Settle(ctx context.Context, first, next int64, replaying bool, marks []Mark) error {
	_, err := q.settle(ctx, first, next, replaying, marks)
	return err
}

// Recall tells Redis of old entries that it has forgotten. It returns how many name open jobs.
func (q *Queue) Recall(ctx context.Context, marks []Mark) (open int, err error) {
	return q.settle(ctx, -1, -1, false, marks)
}

func (q *Queue) settle(ctx context.Context, first, next int64, replaying bool, marks []Mark) (open int, err error) {
	byShard := make([][]any, q.shards)
	for _, m := range marks {
		byShard[q.shardOf(m.ID)] = append(byShard[q.shardOf(m.ID)], m.ID, m.Outcome, m.Index)
	}
	for shard, args := range byShard {
		n, err := q.run(ctx, "settle.lua", shard, append([]any{first, next, replaying}, args...)...).Int()
		if err != nil {
			return 0, err
		}
		open += n
	}
	q.endedJobs.Store(true)
	return open, nil
}
