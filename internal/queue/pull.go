package queue

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/crew"
)

// Workers pull bulk tasks straight from the backlogs, many in one script. asynq would spend 18
// commands on each, which is more than all the rest of a job. A pulled task has a lease like one
// of asynq's, so that the same sweep recovers it, and it goes to asynq if it must be requeued.

const (
	// maxPull bounds the tasks that wait in a worker, where no other worker can start them.
	maxPull = 32

	// pullEvery is how many tasks a worker takes from asynq's bulk lane between looks at the backlogs.
	pullEvery = 32

	renewEvery = 500 * time.Millisecond
)

// pulledKeys starts the key of a shard's leases, as asynq's prefix of a queue starts that of its own.
func pulledKeys(shard int) string { return prefix(shard) + "pulled:" }

// puller runs the bulk tasks of one shard's backlogs.
type puller struct {
	q     *Queue
	shard int

	delivered atomic.Int64 // bulk tasks from asynq since the last look at the backlogs
	wake      chan struct{}

	mu    sync.Mutex
	held  map[string]bool // tasks whose leases are renewed
	ended []string        // tasks whose leases are to be removed
}

func (q *Queue) newPullers() []*puller {
	pullers := make([]*puller, q.shards)
	for shard := range pullers {
		pullers[shard] = &puller{q: q, shard: shard, wake: make(chan struct{}, 1), held: map[string]bool{}}
	}
	return pullers
}

// signal has the puller look at the backlogs.
func (p *puller) signal() {
	select {
	case p.wake <- struct{}{}:
	default: // a look is due already
	}
}

// noteDelivery counts a task from asynq. A backlog begins only behind a full bulk lane, so an idle
// worker learns of it by that lane's tasks, and need not poll.
func (q *Queue) noteDelivery(task string) {
	id, _, _ := strings.Cut(task, " ")
	p := q.pullers[q.shardOf(id)]
	if laneOf(task) == Bulk && p.delivered.Add(1) >= pullEvery {
		p.signal()
	}
}

// noteEmptyLane wakes the puller of a bulk lane that this worker has helped to empty.
func (q *Queue) noteEmptyLane(list string) {
	for shard, p := range q.pullers {
		if p.delivered.Load() > 0 && list == pendingKey(Bulk, shard) {
			p.signal()
		}
	}
}

// serve pulls tasks and runs each in a slot, until ctx ends. It returns when all have ended.
// It renews their leases only while renewing lasts.
func (p *puller) serve(ctx, renewing context.Context, slots *slots, run func(task string) error) {
	renewing, stopRenewing := context.WithCancel(renewing)
	var renewer sync.WaitGroup
	renewer.Go(func() {
		for clock.Sleep(renewing, renewEvery) {
			p.updateLeases()
		}
		p.updateLeases()
	})

	running := crew.New()
	count := min(max(slots.concurrency/2/p.q.shards, 1), maxPull)
	for ctx.Err() == nil {
		tasks := p.pull(count)
		for _, task := range tasks {
			done, err := slots.acquireBulk(ctx, slots.backlogTurn)
			running.Go(func() {
				if err != nil { // the worker is stopping
					p.end(task, later(0))
					return
				}
				defer done()
				p.end(task, run(task))
			})
		}
		if len(tasks) == 0 {
			select {
			case <-p.wake:
			case <-ctx.Done():
			}
		}
	}

	running.Wait()
	stopRenewing()
	renewer.Wait()
}

// pull leases up to count tasks. After an error it returns none: the next sweep wakes the puller.
func (p *puller) pull(count int) []string {
	p.delivered.Store(0)
	tasks, _ := p.q.run(context.Background(), "pull.lua", p.shard, count, pulledKeys(p.shard), leaseEnd()).StringSlice()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, task := range tasks {
		p.held[task] = true
	}
	return tasks
}

func leaseEnd() int64 { return time.Now().Add(asynqLease).Unix() }

// end gives up a task's lease. After an error, asynq gets the task to deliver it again. If asynq
// cannot be reached, the lease is left to run out, so that a sweep recovers the task.
func (p *puller) end(task string, err error) {
	if err != nil {
		err = p.q.enqueue(context.Background(), p.shard, task, asynq.ProcessIn(retryDelay(err)))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.held, task)
	if err == nil {
		p.ended = append(p.ended, task)
	}
}

// updateLeases renews the leases of the tasks that are held, and removes those of the ones that
// have ended. A lease that an error leaves behind is removed by a sweep.
func (p *puller) updateLeases() {
	p.mu.Lock()
	ended := p.ended
	p.ended = nil
	var renewed []redis.Z
	until := float64(leaseEnd())
	for task := range p.held {
		renewed = append(renewed, redis.Z{Score: until, Member: task})
	}
	p.mu.Unlock()

	ctx := context.Background()
	key := pulledKeys(p.shard) + "lease"
	if len(renewed) > 0 {
		p.q.rdb.ZAddXX(ctx, key, renewed...) // not one that a sweep has taken away
	}
	if len(ended) > 0 {
		p.q.rdb.ZRem(ctx, key, ended)
	}
}
