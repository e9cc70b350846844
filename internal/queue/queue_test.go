package queue

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

func open(t *testing.T, args ...string) *Queue {
	q := must.Get(Open(t.Context(), config.Redis{URL: "redis://" + testrig.Redis(t, args...).Addr}))
	t.Cleanup(func() { _ = q.Close() })
	return q
}

func submit(t *testing.T, q *Queue, batch, lane string, ids ...string) {
	for _, id := range ids {
		must.Do(q.Submit(t.Context(), batch, []Submission{{ID: id, Lane: lane, Spec: []byte("spec")}}))
	}
}

func (q *Queue) state(t *testing.T, id string) string { return must.Get(q.Get(t.Context(), id)).State }

// serve delivers claims to the test, and holds each one's slot until the test ends.
func serve(t *testing.T, q *Queue, concurrency int) <-chan *Claim {
	claims := make(chan *Claim, 1000)
	serveWith(t, q, concurrency, func(ctx context.Context, c *Claim) error {
		claims <- c
		<-ctx.Done()
		return nil
	})
	return claims
}

func TestJobEndsOnlyOnceItsEntryIsSettled(t *testing.T) {
	q, ctx := open(t), t.Context()
	batch := must.Get(q.NewBatch(ctx, "", ""))
	submit(t, q, batch, Normal, "a", "a")
	first, second := must.Get(q.claim(ctx, "a 1 normal")), must.Get(q.claim(ctx, "a 1 normal"))
	if !first.Repeat || second.Crashes != 1 { // with no cursor yet, Redis may have forgotten
		t.Errorf("got %+v and %+v", first, second)
	}
	must.Do(first.Finish(ctx, Succeeded, "x", []byte("result"), []byte("entry")))
	must.Do(second.Finish(ctx, Succeeded, "x", []byte("result"), []byte("entry")))
	must.Do(second.Finish(ctx, Failed, "y", []byte("late"), []byte("late entry")))
	if pending := must.Get(q.Pending(ctx, 10)); len(pending) != 1 || q.state(t, "a") != Running {
		t.Fatalf("got %q and state %s", pending, q.state(t, "a"))
	}

	must.Do(q.Settle(ctx, 0, 1, true, []Mark{{"a", "x", 0}}))
	r := must.Get(q.Get(ctx, "a"))
	if r.State != Succeeded || string(r.Result) != "result" || *r.Index != 0 || len(must.Get(q.Pending(ctx, 10))) != 0 {
		t.Errorf("got %+v", r)
	}
	if counts := must.Get(q.Batch(ctx, batch)).Counts; counts != (Counts{Succeeded: 1}) {
		t.Errorf("got %+v", counts)
	}
	submit(t, q, "", Normal, "a")
	if q.state(t, "a") != Succeeded || q.rdb.TTL(ctx, prefix(0)+"job:a").Val() <= 0 {
		t.Error("a job that had succeeded was queued again, or is kept for ever")
	}
}

func TestScriptsThatShareAPipelineGetTheirOwnAnswers(t *testing.T) {
	q, ctx := open(t), t.Context()
	submit(t, q, "", Normal, "a")
	must.Get(q.Get(ctx, "a"))
	must.Do(q.Settle(ctx, 0, 0, true, nil))
	q.gap.Store(int64(50 * time.Millisecond))
	reads := func() int {
		return must.Get(strconv.Atoi(q.rdb.InfoMap(ctx, "stats").Item("Stats", "total_reads_processed")))
	}
	before := reads()
	var callers sync.WaitGroup
	for range 100 {
		for want, call := range map[fault.Code]func() error{
			"":                     func() error { _, err := q.Get(ctx, "a"); return err },
			fault.NotFound:         func() error { _, err := q.Get(ctx, "b"); return err },
			fault.QueueUnavailable: func() error { return q.Settle(ctx, 7, 8, false, nil) },
		} {
			callers.Go(func() {
				if err := call(); fault.CodeOf(err) != want {
					t.Errorf("got %v, want %q", err, want)
				}
			})
		}
	}
	callers.Wait()
	if reads()-before > 150 {
		t.Errorf("300 scripts took %d round trips", reads()-before)
	}
}

func TestCallerNeedNotWaitForItsPipeline(t *testing.T) {
	q := open(t)
	q.gap.Store(int64(time.Hour))
	_, _ = q.Get(t.Context(), "a") // the first pipeline is sent at once
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	if _, err := q.Get(ctx, "a"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestClaimThatIsSentTwiceCountsOnce(t *testing.T) {
	q, ctx := open(t), t.Context()
	submit(t, q, "", Normal, "a")
	for range 2 {
		must.Do(q.run(ctx, "claim.lua", 0, "a", "1", "word").Err())
	}
	if c := must.Get(q.claim(ctx, "a 1 normal")); c.Starts != 2 || c.Crashes != 1 {
		t.Errorf("got %d starts and %d crashes", c.Starts, c.Crashes)
	}
}

func TestSuccessOutranksARecordedFailure(t *testing.T) {
	q, ctx := open(t), t.Context()
	submit(t, q, "", Normal, "a")
	first, second := must.Get(q.claim(ctx, "a 1 normal")), must.Get(q.claim(ctx, "a 1 normal"))
	must.Do(first.Finish(ctx, Failed, "y", []byte("failure"), []byte("1")))
	must.Do(q.Settle(ctx, 0, 1, true, []Mark{{"a", "y", 0}}))
	must.Do(second.Finish(ctx, Succeeded, "x", []byte("success"), []byte("2")))
	if r := must.Get(q.Get(ctx, "a")); r.State != Running {
		t.Errorf("before the entry is settled, got %+v", r)
	}
	must.Do(q.Settle(ctx, 1, 2, false, []Mark{{"a", "x", 1}}))
	if r := must.Get(q.Get(ctx, "a")); r.State != Succeeded || *r.Index != 1 {
		t.Errorf("got %+v", r)
	}
}

func TestReplayKeepsAForgottenJobFromBeingLoggedTwice(t *testing.T) {
	q, ctx := open(t), t.Context()
	if err := q.Settle(ctx, 7, 8, false, nil); err == nil || must.Get(q.Cursor(ctx)) != -1 {
		t.Fatal("a lost cursor was papered over")
	}
	must.Do(q.Settle(ctx, 7, 8, true, []Mark{{"a", "x", 7}}))
	if err := q.Settle(ctx, 9, 10, false, nil); err == nil {
		t.Error("the cursor skipped an entry")
	}
	submit(t, q, "", Normal, "a")
	claim := must.Get(q.claim(ctx, "a 1 normal"))
	must.Do(claim.Finish(ctx, Succeeded, "x", []byte("result"), []byte("entry")))
	if r := must.Get(q.Get(ctx, "a")); !claim.Logged || r.State != Succeeded || *r.Index != 7 || len(must.Get(q.Pending(ctx, 10))) != 0 {
		t.Errorf("got %+v", r)
	}
}

func TestCancelThenRetryVoidsTheOldTask(t *testing.T) {
	q, ctx := open(t), t.Context()
	submit(t, q, "", Normal, "a")
	must.Do(q.Cancel(ctx, "a"))
	if q.state(t, "a") != Cancelled {
		t.Fatal("it is not cancelled")
	}
	must.Do(q.Submit(ctx, "", []Submission{{ID: "a"}}))
	if old, current := must.Get(q.claim(ctx, "a 1 normal")), must.Get(q.claim(ctx, "a 2 normal")); old != nil || current.Cancel {
		t.Errorf("got %+v and %+v", old, current)
	}
}

// asynq keeps 10,000 dead tasks, and would lose the rest.
func TestFailuresOutliveTheArchiveLimit(t *testing.T) {
	q, ctx := open(t, "--appendonly", "no"), t.Context()
	const n = 10_050
	batch := must.Get(q.NewBatch(ctx, "", ""))
	jobs, marks := make([]Submission, n), make([]Mark, n)
	for i := range jobs {
		jobs[i], marks[i] = Submission{ID: fmt.Sprint(i), Lane: Bulk, Spec: []byte("spec")}, Mark{fmt.Sprint(i), "y", int64(i)}
	}
	for part := range slices.Chunk(jobs, 1000) {
		must.Do(q.Submit(ctx, batch, part))
	}
	for _, job := range jobs {
		must.Do((&Claim{ID: job.ID, q: q, round: "1"}).Finish(ctx, Failed, "y", []byte("why"), []byte("entry")))
	}
	must.Do(q.Settle(ctx, 0, n, true, marks))
	seen := map[string]bool{}
	for query := (Query{Views: []View{OfBatch(batch)}, States: []string{Failed}, Limit: 999}); ; {
		page, next, err := q.Page(ctx, query)
		must.Do(err)
		if len(page) == 0 {
			break
		}
		for _, r := range page {
			seen[r.ID] = string(r.Result) == "why"
		}
		query.After = next
	}
	if len(seen) != n || !seen["0"] {
		t.Errorf("%d of %d failures are known", len(seen), n)
	}
}

func TestBulkDoesNotHoldUpASingleJob(t *testing.T) {
	q := open(t)
	submit(t, q, "", Bulk, "b1", "b2", "b3")
	claims := serve(t, q, 1)
	if c := <-claims; c.ID != "b1" {
		t.Fatalf("got %s", c.ID)
	}
	submit(t, q, "", Normal, "single")
	if (<-claims).ID != "single" {
		t.Error("a bulk job came first")
	}
}

func TestSilentWorkersJobIsRequeued(t *testing.T) {
	q, ctx := open(t), t.Context()
	submit(t, q, "", Normal, "a")
	claims := serve(t, q, 2)
	<-claims
	if n := must.Get(q.requeueSilent(ctx, time.Now().Add(-time.Hour))); n != 0 {
		t.Fatal("a living worker's job was taken")
	}
	if n := must.Get(q.requeueSilent(ctx, time.Now().Add(time.Hour))); n != 1 || (<-claims).Crashes != 1 {
		t.Errorf("%d were requeued", n)
	}
}

func TestWorkerThatSeemedDeadCannotRequeueItsSuccessorsJob(t *testing.T) {
	q, ctx := open(t), t.Context()
	submit(t, q, "", Normal, "a")
	claims := serve(t, q, 2)
	stale := <-claims
	must.Get(q.requeueSilent(ctx, time.Now().Add(time.Hour)))
	<-claims
	_ = stale.Release(ctx, Pause{})
	if again := must.Get(q.claim(ctx, "a 1 normal")); again != nil || q.state(t, "a") != Running {
		t.Errorf("the old task gave %+v, and the job is %s", again, q.state(t, "a"))
	}
}

func TestOnlyDeathsCountAgainstAJobThatRunsAlone(t *testing.T) {
	q, ctx := open(t), t.Context()
	submit(t, q, "", Normal, "a")
	for attempt, want := range []int64{0, 0, 0, 1, 2} {
		claim := must.Get(q.claim(ctx, "a 1 normal"))
		if deaths := must.Get(claim.Alone(ctx)); deaths != want {
			t.Fatalf("attempt %d: %d deaths, want %d", attempt, deaths, want)
		}
		if attempt < 2 {
			_ = claim.Release(ctx, Pause{})
		}
	}
}

func TestDeadProducersTaskIsSent(t *testing.T) {
	q, ctx := open(t), t.Context()
	tasks := must.Get(q.run(ctx, "submit.lua", 0, "", "", 0, "a", "", "spec", Normal, false, "", "").StringSlice())
	must.Do(q.rdb.ZIncrBy(ctx, prefix(0)+"unsent", -60e6, tasks[0]).Err())
	must.Do(q.sendUnsent(ctx))
	if (<-serve(t, q, 1)).ID != "a" || q.rdb.Exists(ctx, prefix(0)+"unsent").Val() != 0 {
		t.Error("the task is still listed as unsent")
	}
}
