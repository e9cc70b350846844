package queue

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/testkit/must"
)

func awaitBlocked(t *testing.T, q *Queue, clients string) {
	for q.rdb.InfoMap(t.Context(), "clients").Item("Clients", "blocked_clients") != clients {
		clock.Sleep(t.Context(), 5*time.Millisecond)
	}
}

// This fails if an upgrade of asynq changes the script by which it polls.
func TestIdleWorkerBlocksAndStillGetsJobs(t *testing.T) {
	q := open(t)
	claims := serve(t, q, 2)
	awaitBlocked(t, q, "5") // four lanes and the webhooks

	list := "asynq:{" + laneQueue(High, 0) + "}:pending"
	poll := redis.NewCmd(t.Context(), "evalsha", "digest", 2, list, strings.TrimSuffix(list, "pending")+"paused")
	reached := 0
	hook := q.skipEmptyLanes(func(context.Context, redis.Cmder) error {
		reached++
		return redis.Nil
	})
	for range 10 {
		_ = hook(t.Context(), poll)
	}
	if reached > 1 { // one may meet the end of a blocking command
		t.Errorf("%d of 10 polls of an empty lane reached Redis", reached)
	}

	for _, lane := range []string{High, Normal, Bulk, Listing} {
		submit(t, q, "", lane, lane)
		if got := (<-claims).ID; got != lane {
			t.Errorf("got %s, want %s", got, lane)
		}
	}
}

func TestAwaitingEntriesBlocksOnTheStream(t *testing.T) {
	q, ctx := open(t), t.Context()
	q.AwaitEntries(ctx)
	awaitBlocked(t, q, "1")
	must.Get(q.Announce(ctx, "a", "x", []byte("entry")))
	q.AwaitEntries(ctx)
	if pending := must.Get(q.Pending(ctx, 10)); len(pending) != 1 {
		t.Errorf("got %q", pending)
	}
}
