package queue

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// asynq serves a lane in the order of arrival. To share it among tenants, the bulk lane is kept
// short: further tasks wait in a backlog for each tenant, and workers refill the lane from all
// backlogs in equal parts. The tasks of a paused tenant wait in its backlogs too.

const (
	// bulkTasks is the size of the bulk lane, over all shards. A newcomer waits for about so many jobs.
	bulkTasks = 256

	// feedEvery is how many bulk tasks a worker takes from a shard between refills.
	feedEvery = 32
)

func (q *Queue) bulkLaneSize() int { return max(bulkTasks/q.shards, 2*feedEvery) }

// feeder tells when a worker should refill a shard's bulk lane.
type feeder struct {
	taken atomic.Int64 // tasks since the last refill
	wake  chan struct{}
}

func newFeeders(shards int) []feeder {
	feeders := make([]feeder, shards)
	for i := range feeders {
		feeders[i].wake = make(chan struct{}, 1)
	}
	return feeders
}

func (f *feeder) signal() {
	select {
	case f.wake <- struct{}{}:
	default: // a refill is due already
	}
}

func (q *Queue) noteDelivery(task string) {
	id, _, _ := strings.Cut(task, " ")
	f := &q.feeders[q.shardOf(id)]
	if strings.HasSuffix(task, " "+Bulk) && f.taken.Add(1) >= feedEvery {
		f.signal()
	}
}

// noteEmptyLane has a bulk lane refilled that this worker has helped to empty.
func (q *Queue) noteEmptyLane(list string) {
	for shard := range q.feeders {
		if f := &q.feeders[shard]; f.taken.Load() > 0 && list == pendingKey(Bulk, shard) {
			f.signal()
		}
	}
}

// keepFed refills a shard's bulk lane whenever that is due, until ctx ends.
func (q *Queue) keepFed(ctx context.Context, shard int) {
	f := &q.feeders[shard]
	for {
		select {
		case <-ctx.Done():
			return
		case <-f.wake:
		}
		// Requeued tasks can keep the lane overfull, as when one tenant's key is away. The backlogs
		// then still get half of the turns.
		least := f.taken.Swap(0) / 2
		_, _ = q.feed(ctx, shard, least) // after an error, the next sweep does it
	}
}

// feed moves tasks from a shard's backlogs to asynq, and returns how many.
func (q *Queue) feed(ctx context.Context, shard int, least int64) (int, error) {
	tasks, err := q.run(ctx, "feed.lua", shard, pendingKey(Bulk, shard), q.bulkLaneSize(), least).StringSlice()
	if err != nil {
		return 0, err
	}
	return len(tasks), q.send(context.WithoutCancel(ctx), shard, tasks)
}

// feedAll gives asynq what may go to it now. It stops after a few rounds, since busy workers make
// room for ever.
func (q *Queue) feedAll(ctx context.Context) error {
	const rounds = 8
	for shard := range q.shards {
		for range rounds {
			n, err := q.feed(ctx, shard, 0)
			if err != nil {
				return err
			}
			if n < feedEvery {
				break
			}
		}
	}
	return nil
}

// AllTenants stands for every tenant, and for the operator's own jobs.
const AllTenants = "*"

// Paused says that no job of a tenant is started.
type Paused struct {
	Tenant string    `json:"tenant" doc:"A tenant's name, or * for all jobs."`
	Since  time.Time `json:"since"`
	By     string    `json:"by,omitempty"`
}

// Covers reports whether the pause holds a tenant's jobs.
func (p Paused) Covers(tenant string) bool { return p.Tenant == AllTenants || p.Tenant == tenant }

// PauseJobs keeps a tenant's jobs from starting, from when it returns. Jobs are still accepted,
// and those that are running finish.
func (q *Queue) PauseJobs(ctx context.Context, tenant, by string) error {
	pause, err := json.Marshal(Paused{tenant, time.Now().UTC(), by})
	if err != nil {
		return err
	}
	return q.setPause(ctx, tenant, pause)
}

// ResumeJobs ends the pause of that name. The end of a pause of [AllTenants] leaves those of single ones.
func (q *Queue) ResumeJobs(ctx context.Context, tenant string) error {
	if err := q.setPause(ctx, tenant, nil); err != nil {
		return err
	}
	return q.feedAll(ctx)
}

func (q *Queue) setPause(ctx context.Context, tenant string, pause []byte) error {
	for shard := range q.shards {
		if err := q.run(ctx, "paused.lua", shard, tenant, pause).Err(); err != nil {
			return err
		}
	}
	return nil
}

// Pauses returns the pauses that hold in any shard, in the order of their names.
func (q *Queue) Pauses(ctx context.Context) (pauses []Paused, err error) {
	byTenant := map[string]Paused{}
	for shard := range q.shards {
		stored, err := q.rdb.Get(ctx, prefix(shard)+"paused").Bytes()
		if err := q.explain(err); err != nil {
			return nil, err
		}
		if len(stored) == 0 {
			continue
		}
		if err := json.Unmarshal(stored, &byTenant); err != nil {
			return nil, err
		}
	}
	for _, tenant := range slices.Sorted(maps.Keys(byTenant)) {
		pauses = append(pauses, byTenant[tenant])
	}
	return pauses, nil
}
