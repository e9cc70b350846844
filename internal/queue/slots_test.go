package queue

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/testkit/must"
)

func TestExtraSlotsAreTakenOnlyWhenOffered(t *testing.T) {
	const jobs = 60
	q := open(t)
	var extra, started atomic.Int64
	done := make(chan struct{})
	go func() {
		defer close(done)
		must.Do(q.Serve(t.Context(), func(ctx context.Context, _ *Claim) error {
			started.Add(1)
			<-ctx.Done()
			return nil
		}, ServeOptions{Concurrency: 2, Extra: func() int { return int(extra.Load()) }, Log: slog.New(slog.DiscardHandler)}))
	}()
	t.Cleanup(func() { <-done })
	awaitStarts := func(n int64) {
		for deadline := time.Now().Add(time.Minute); started.Load() < n; time.Sleep(time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("%d jobs have started, want %d", started.Load(), n)
			}
		}
	}
	for n := range jobs {
		submit(t, q, "", Bulk, fmt.Sprint(n))
	}
	awaitStarts(2)
	time.Sleep(300 * time.Millisecond)
	if n := started.Load(); n > jobs/2 { // each of asynq's servers may overfill the slots a little
		t.Fatalf("%d jobs run in two slots", n)
	}
	extra.Store(jobs)
	awaitStarts(jobs)
}
