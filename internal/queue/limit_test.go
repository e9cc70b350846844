package queue

import (
	"errors"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/testkit/must"
)

func wantBusy(t *testing.T, err error, reason string, atLeast time.Duration) {
	t.Helper()
	busy, ok := errors.AsType[*Busy](err)
	if !ok || busy.Reason != reason || busy.Wait < atLeast {
		t.Errorf("got %v, want to wait %s or more for reason %q", err, atLeast, reason)
	}
}

func TestLimitsAreSharedByName(t *testing.T) {
	q, ctx := open(t), t.Context()
	const hourly = 1.0 / 3600

	must.Succeed(t, q.Limit("a", hourly).Wait(ctx, 0))
	wantBusy(t, q.Limit("a", hourly).Wait(ctx, time.Minute), "", 50*time.Minute)
	must.Succeed(t, q.Limit("b", hourly).Wait(ctx, 0))

	q.Limit("c", 0).Pause(ctx, 10*time.Minute, "it answered HTTP 429")
	q.Limit("c", 0).Pause(ctx, time.Second, "a shorter pause")
	wantBusy(t, q.Limit("c", 0).Wait(ctx, time.Hour), "it answered HTTP 429", 5*time.Minute)
	wantBusy(t, q.Limit("c", 100).Wait(ctx, time.Hour), "it answered HTTP 429", 5*time.Minute)
	must.Succeed(t, q.Limit("a", 0).Paused(ctx))

	began := time.Now()
	for range 5 {
		must.Succeed(t, q.Limit("d", 50).Wait(ctx, time.Minute))
	}
	if took := time.Since(began); took < 79*time.Millisecond {
		t.Errorf("five turns at 50 a second took %s", took)
	}
}

func TestLimitHoldsWithoutRedis(t *testing.T) {
	closed := open(t)
	must.Do(closed.Close())
	for _, q := range []*Queue{nil, closed} {
		limit := q.Limit("a", 1.0/3600)
		must.Succeed(t, limit.Wait(t.Context(), 0))
		wantBusy(t, limit.Wait(t.Context(), 0), "", 50*time.Minute)
		limit.Pause(t.Context(), time.Minute, "it is down")
		wantBusy(t, limit.Paused(t.Context()), "it is down", time.Second)
	}
}
