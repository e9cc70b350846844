package queue

import (
	"context"
	"strings"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/semaphore"

	"github.com/signmill/signmill/internal/window"
)

// maxExtra bounds [ServeOptions.Extra].
const maxExtra = 256

// slots limits a worker's jobs to a number that changes, and that asynq's servers share with the
// pullers. asynq's own limit is fixed, so it is set to the most that there may be, and its polls are
// held back while the slots are full. Taking the jobs and letting them wait would keep them from
// other workers.
type slots struct {
	serving      context.Context
	concurrency  int // without the extra ones
	bulk, others *window.Window

	laneTurn, backlogTurn, bulkTurn *semaphore.Weighted // see acquireBulk
}

func newSlots(serving context.Context, opts ServeOptions) *slots {
	size := func() int {
		if opts.Extra == nil {
			return opts.Concurrency
		}
		return opts.Concurrency + min(opts.Extra(), maxExtra)
	}
	return &slots{
		serving: serving, concurrency: opts.Concurrency, bulk: window.New(size), others: window.New(size),
		laneTurn: semaphore.NewWeighted(1), backlogTurn: semaphore.NewWeighted(1), bulkTurn: semaphore.NewWeighted(1),
	}
}

// acquireBulk waits for a bulk slot on behalf of asynq's lane or of the backlogs. Only one waiter
// of each side stands in line, so the two take turns however many goroutines each has.
func (s *slots) acquireBulk(ctx context.Context, side *semaphore.Weighted) (done func(), err error) {
	for _, turn := range []*semaphore.Weighted{side, s.bulkTurn} {
		if err := turn.Acquire(ctx, 1); err != nil {
			return nil, err
		}
		defer turn.Release(1)
	}
	return s.bulk.Acquire(ctx)
}

// acquire waits for a slot in a lane, and holds it until done is called.
func (s *slots) acquire(ctx context.Context, lane string) (done func(), err error) {
	switch lane {
	case Listing: // limited by asynq alone
		return func() {}, nil
	case Bulk:
		return s.acquireBulk(ctx, s.laneTurn)
	}
	return s.others.Acquire(ctx)
}

// awaitSlot is a hook that holds back asynq's poll of a lane until a job of that lane may start.
func (q *Queue) awaitSlot(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		s := q.slots.Load()
		list, isPoll := polledList(cmd)
		if s == nil || !isPoll {
			return next(ctx, cmd)
		}
		polls := func(lane string) bool { return strings.HasSuffix(list, "signmill-"+lane+"}:pending") }
		var stopped error
		switch {
		case polls(Bulk):
			// The poll stands in line for a slot, and leaves it to the task that it brings.
			var done func()
			done, stopped = s.acquireBulk(s.serving, s.laneTurn)
			if stopped == nil {
				done()
			}
		case polls(High), polls(Normal):
			stopped = s.others.AwaitRoom(s.serving)
		}
		if stopped != nil {
			return redis.Nil // as for an empty lane
		}
		return next(ctx, cmd)
	}
}
