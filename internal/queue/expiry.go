package queue

import (
	"context"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

// A job's record expires by its TTL. A batch has keys in every shard, so workers delete it. The
// sorted set "batches" holds each batch's last known activity.

// indexStates has a state for each of a view's indexes.
var indexStates = []string{"open", Succeeded, Failed, Cancelled}

// forgetBatches deletes the batches in which nothing has happened for the retention.
func (q *Queue) forgetBatches(ctx context.Context) error {
	cutoff := time.Now().Add(-q.retention)
	ids, err := q.rdb.ZRangeArgs(ctx, redis.ZRangeArgs{
		Key: shared("batches"), Start: "-inf", Stop: cutoff.UnixMicro(), ByScore: true, Count: 1000,
	}).Result()
	if err != nil {
		return q.explain(err)
	}
	for _, id := range ids {
		last, err := q.lastActivity(ctx, id, cutoff)
		if err != nil {
			return err
		}
		if last.IsZero() {
			err = q.deleteBatch(ctx, id)
		} else {
			err = q.keepBatch(ctx, id, last)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// lastActivity returns the present if a batch has an open job, or else when its last job ended.
// It returns the zero time if that was before the cutoff.
func (q *Queue) lastActivity(ctx context.Context, id string, cutoff time.Time) (last time.Time, err error) {
	for shard := range q.shards {
		for _, state := range indexStates {
			oldest := strconv.FormatInt(cutoff.UnixMicro(), 10)
			if state == "open" {
				oldest = "-inf"
			}
			at, err := q.activityIn(ctx, shard, OfBatch(id), state, oldest)
			switch {
			case err != nil:
				return time.Time{}, err
			case state == "open" && !at.IsZero():
				return time.Now(), nil
			case at.After(last):
				last = at
			}
		}
	}
	return last, nil
}

// activityIn searches one index, a part at a time so that no script holds up Redis for long.
func (q *Queue) activityIn(ctx context.Context, shard int, view View, state, oldest string) (time.Time, error) {
	before := "+inf"
	for {
		reply, err := q.run(ctx, "activity.lua", shard, string(view), state, before, oldest).Int64Slice()
		if err != nil || len(reply) == 0 {
			return time.Time{}, err
		}
		found := reply[0] == 1
		position := reply[1]
		if found {
			return time.UnixMicro(position), nil
		}
		before = strconv.FormatInt(position, 10)
	}
}

// keepBatch starts a batch's retention at the given time.
func (q *Queue) keepBatch(ctx context.Context, id string, from time.Time) error {
	return q.explain(q.rdb.ZAddXX(ctx, shared("batches"), redis.Z{Score: float64(from.UnixMicro()), Member: id}).Err())
}

func (q *Queue) deleteBatch(ctx context.Context, id string) error {
	tenant, err := q.rdb.HGet(ctx, shared("batch:"+id), "tenant").Result()
	if err := q.explain(err); err != nil {
		return err
	}
	_, err = q.rdb.Pipelined(ctx, func(p redis.Pipeliner) error {
		p.ZRem(ctx, shared("batches:"+tenant), id)
		p.Del(ctx, shared("batch:"+id))
		for shard := range q.shards {
			for _, state := range indexStates {
				p.Unlink(ctx, prefix(shard)+"view:"+string(OfBatch(id))+":"+state)
			}
		}
		p.ZRem(ctx, shared("batches"), id) // last, so that an interrupted deletion is repeated
		return nil
	})
	return q.explain(err)
}
