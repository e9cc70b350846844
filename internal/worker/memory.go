package worker

import (
	"context"

	"golang.org/x/sync/semaphore"

	"github.com/signmill/signmill/tasks"
)

// budget shares a worker's memory among the jobs in flight. Jobs of a lower priority may fill only
// part of it, and wait at their own limit. So they neither take all the memory nor stand in line
// before a job of a higher priority.
type budget struct {
	// limits holds those of bulk jobs, of bulk and normal jobs together, and of all jobs. A job
	// acquires its own and each later one, in this order.
	limits []*semaphore.Weighted
	total  int64
}

// newBudget needs a total of at least two large shares.
func newBudget(total int64) *budget {
	return &budget{total: total, limits: []*semaphore.Weighted{
		semaphore.NewWeighted(total - largeShare),
		semaphore.NewWeighted(total - largeShare/2),
		semaphore.NewWeighted(total),
	}}
}

func (b *budget) limitsFor(priority tasks.Priority, bytes int64) []*semaphore.Weighted {
	switch {
	case priority == tasks.High, bytes == b.total: // a job that must run alone takes everything
		return b.limits[2:]
	case priority == tasks.Bulk:
		return b.limits
	}
	return b.limits[1:]
}

// acquire waits for a share of at most largeShare, or for the total.
func (b *budget) acquire(ctx context.Context, priority tasks.Priority, bytes int64) error {
	limits := b.limitsFor(priority, bytes)
	for i, limit := range limits {
		if err := limit.Acquire(ctx, bytes); err != nil {
			releaseAll(limits[:i], bytes)
			return err
		}
	}
	return nil
}

// tryAcquire is acquire without waiting.
func (b *budget) tryAcquire(priority tasks.Priority, bytes int64) bool {
	limits := b.limitsFor(priority, bytes)
	for i, limit := range limits {
		if !limit.TryAcquire(bytes) {
			releaseAll(limits[:i], bytes)
			return false
		}
	}
	return true
}

func (b *budget) release(priority tasks.Priority, bytes int64) {
	releaseAll(b.limitsFor(priority, bytes), bytes)
}

func releaseAll(limits []*semaphore.Weighted, bytes int64) {
	for _, limit := range limits {
		limit.Release(bytes)
	}
}
