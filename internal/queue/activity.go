package queue

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

// Waiting describes a backlog.
type Waiting struct {
	Size int64
	Age  time.Duration // of the oldest, by Redis's clock
}

// Backlog describes a tenant's open jobs.
func (q *Queue) Backlog(ctx context.Context, tenant string) (Waiting, error) {
	return q.waiting(ctx, string(OfTenant(tenant)))
}

// LogLag describes the entries that wait for the log.
func (q *Queue) LogLag(ctx context.Context) (Waiting, error) { return q.waiting(ctx, "") }

func (q *Queue) waiting(ctx context.Context, view string) (w Waiting, err error) {
	for shard := range q.shards {
		n, err := q.run(ctx, "waiting.lua", shard, view).Int64Slice()
		if err != nil {
			return w, err
		}
		w = Waiting{w.Size + n[0], max(w.Age, time.Duration(n[1])*time.Microsecond)}
	}
	return w, nil
}

// Period is what happened in a stretch of time.
type Period struct {
	Start     time.Time `json:"start"`
	Succeeded int64     `json:"succeeded"`
	Failed    int64     `json:"failed"`
	Depth     int64     `json:"depth" doc:"The most open jobs that were seen."`
}

const (
	depthSlot = 5 // seconds that share one sample, the highest
	depthKept = 25 * time.Hour
)

func depthKey(tenant string, at time.Time) string {
	return shared(fmt.Sprintf("depth:%s:%d", tenant, at.Unix()/3600))
}

// SampleDepth is Backlog, and keeps the size for [Queue.History] for a day.
func (q *Queue) SampleDepth(ctx context.Context, tenant string) (Waiting, error) {
	open, err := q.Backlog(ctx, tenant)
	if err != nil || open.Size == 0 {
		return open, err
	}
	now := time.Now()
	_, err = q.rdb.TxPipelined(ctx, func(tx redis.Pipeliner) error {
		tx.ZAddGT(ctx, depthKey(tenant, now), redis.Z{Score: float64(open.Size), Member: now.Unix() / depthSlot * depthSlot})
		tx.Expire(ctx, depthKey(tenant, now), depthKept)
		return nil
	})
	return open, q.explain(err)
}

// History returns the last n periods of some tenants together, of which the last is under way.
// Ends are counted from the listings, so jobs pay nothing for it.
func (q *Queue) History(ctx context.Context, tenants []string, step time.Duration, n int) ([]Period, error) {
	now := time.Now().UTC()
	first := now.Truncate(step).Add(-time.Duration(n-1) * step)
	periods := make([]Period, n)
	for i := range periods {
		periods[i].Start = first.Add(time.Duration(i) * step)
	}
	depths := map[int64]int64{}
	for _, tenant := range tenants {
		for shard := range q.shards {
			ends, err := q.run(ctx, "ends.lua", shard, string(OfTenant(tenant)), first.UnixMicro(), step.Microseconds(), n).Int64Slice()
			if err != nil {
				return nil, err
			}
			for i := range periods {
				periods[i].Succeeded += ends[3*i]
				periods[i].Failed += ends[3*i+1] + ends[3*i+2]
			}
		}
		for hour := first.Truncate(time.Hour); !hour.After(now); hour = hour.Add(time.Hour) {
			samples, err := q.rdb.ZRangeWithScores(ctx, depthKey(tenant, hour), 0, -1).Result()
			if err != nil {
				return nil, q.explain(err)
			}
			for _, sample := range samples {
				slot, _ := strconv.ParseInt(sample.Member.(string), 10, 64)
				depths[slot] += int64(sample.Score)
			}
		}
	}
	for slot, depth := range depths {
		since := time.Unix(slot, 0).Sub(first)
		if since >= 0 && int(since/step) < n {
			periods[since/step].Depth = max(periods[since/step].Depth, depth)
		}
	}
	return periods, nil
}

// Beat stores a worker's heartbeat, which is dropped once the worker falls silent. An empty state
// says that the worker has stopped.
func (q *Queue) Beat(ctx context.Context, worker string, state []byte) error {
	return q.run(ctx, "beat.lua", 0, silence.Seconds(), worker, state).Err()
}

// Heartbeats returns the last heartbeat of each living worker.
func (q *Queue) Heartbeats(ctx context.Context) ([]string, error) {
	return q.run(ctx, "beat.lua", 0, silence.Seconds(), "", "").StringSlice()
}
