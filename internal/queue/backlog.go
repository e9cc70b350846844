package queue

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"
)

// asynq serves a lane in the order of arrival. To share it among tenants, the bulk lane is kept
// short: further tasks wait in a backlog for each tenant, and workers pull from all backlogs in
// equal parts; see pull.go. The tasks of a paused tenant wait in its backlogs too.

// bulkTasks is the size of the bulk lane, over all shards. A newcomer waits for about so many jobs.
const bulkTasks = 256

func (q *Queue) bulkLaneSize() int { return max(bulkTasks/q.shards, 2*pullEvery) }

// feed gives asynq the tasks of a shard's backlogs that are no longer paused, and returns how many.
// Of a bulk backlog it gives only one, which wakes a worker.
func (q *Queue) feed(ctx context.Context, shard int) (int, error) {
	tasks, err := q.run(ctx, "feed.lua", shard, pendingKey(Bulk, shard), q.bulkLaneSize()).StringSlice()
	if err != nil {
		return 0, err
	}
	if len(tasks) > 0 {
		q.pullers[shard].signal()
	}
	return len(tasks), q.send(context.WithoutCancel(ctx), shard, tasks)
}

// feedAll feeds every shard. It stops after a few rounds, and leaves the rest to the next sweep.
func (q *Queue) feedAll(ctx context.Context) error {
	const rounds = 8
	for shard := range q.shards {
		for range rounds {
			n, err := q.feed(ctx, shard)
			if err != nil {
				return err
			}
			if n < pullEvery {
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
