package queue

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/testkit/must"
)

// jobsOf returns n jobs, each with the tenant's name as its spec.
func jobsOf(tenant, lane string, n int) []Submission {
	jobs := make([]Submission, n)
	for i := range jobs {
		jobs[i] = Submission{ID: fmt.Sprint(tenant, lane, i), Tenant: tenant, Lane: lane, Spec: []byte(tenant)}
	}
	return jobs
}

// drain ends each job at once, and tells the test its spec.
func drain(t *testing.T, q *Queue) <-chan string {
	specs := make(chan string, 10_000)
	serveWith(t, q, 8, func(ctx context.Context, c *Claim) error {
		specs <- string(c.Spec)
		return succeed(ctx, c)
	})
	return specs
}

func TestTenantsShareTheBulkLane(t *testing.T) {
	q, ctx := open(t, "--appendonly", "no"), t.Context()
	const flood, few = 3000, 200
	must.Do(q.Submit(ctx, "", jobsOf("a", Bulk, flood)))
	must.Do(q.Submit(ctx, "", jobsOf("b", Bulk, few)))
	specs := drain(t, q)
	var lastOfB int
	for i := range flood + few {
		if <-specs == "b" {
			lastOfB = i
		}
	}
	if most := 2*bulkTasks + 2*few; lastOfB > most {
		t.Errorf("b's last job came at %d, want at most %d", lastOfB, most)
	}
}

func TestPausedJobsAreAcceptedAndWait(t *testing.T) {
	q, ctx := open(t), t.Context()
	must.Do(q.PauseJobs(ctx, "a", "me"))
	must.Do(q.PauseJobs(ctx, AllTenants, "me"))
	must.Do(q.Submit(ctx, "", slices.Concat(jobsOf("a", Bulk, 300), jobsOf("a", High, 2), jobsOf("b", Normal, 1))))
	specs := drain(t, q)
	held := func(backlog string) int64 { return q.rdb.LLen(ctx, shared("backlog:"+backlog)).Val() }
	for held("bulk a") < 300 || held("high a") < 2 || held("normal b") < 1 {
		clock.Sleep(ctx, 10*time.Millisecond)
		if len(specs) > 0 {
			t.Fatal("a job was started")
		}
	}

	must.Do(q.ResumeJobs(ctx, AllTenants))
	if got := <-specs; got != "b" || held("bulk a") != 300 || q.state(t, "ahigh0") != Queued {
		t.Fatalf("a job of %s was started, and %d are held", got, held("bulk a"))
	}
	if pauses := must.Get(q.Pauses(ctx)); len(pauses) != 1 || pauses[0].Tenant != "a" || pauses[0].By != "me" {
		t.Errorf("got %+v", pauses)
	}
	must.Do(q.ResumeJobs(ctx, "a"))
	for range 302 {
		<-specs
	}
	if r := must.Get(q.Get(ctx, "ahigh0")); r.Starts != 1 {
		t.Errorf("the pause counted as an attempt: %+v", r)
	}
}

func TestRacingSubmissionsFillAQuotaExactly(t *testing.T) {
	q, ctx := open(t), t.Context()
	var admitted atomic.Int64
	var racers sync.WaitGroup
	for _, job := range jobsOf("a", Normal, 60) {
		racers.Go(func() {
			room := must.Get(q.Reserve(ctx, "a", 25, 1, 1))
			defer room.Release()
			if room.Reserved == 1 {
				admitted.Add(1)
				must.Do(q.Submit(ctx, "", []Submission{job}))
			}
		})
	}
	racers.Wait()
	if admitted.Load() != 25 {
		t.Errorf("%d were admitted", admitted.Load())
	}
	if room := must.Get(q.Reserve(ctx, "a", 30, 1, 10)); room.Reserved != 5 || room.Open != 25 {
		t.Errorf("got %+v", room)
	}
}

func TestSuccessDismissesEarlierFailuresOnItsDocument(t *testing.T) {
	q, ctx := open(t), t.Context()
	start := func(id, tenant, subject string) {
		must.Do(q.Submit(ctx, "", []Submission{{ID: id, Tenant: tenant, Lane: Normal, Spec: []byte("spec"), Subject: subject, Terms: []string{"term"}}}))
	}
	end := func(id, state string) {
		must.Do((&Claim{ID: id, q: q, round: "1"}).Finish(ctx, state, "x", []byte("result"), nil))
	}
	start("old", "a", "doc")
	start("other-document", "a", "other")
	start("other-tenant", "b", "doc")
	start("beside", "a", "doc")
	for _, id := range []string{"old", "other-document", "other-tenant"} {
		end(id, Failed)
	}
	start("new", "a", "doc")
	if ids := must.Get(q.Unlogged(ctx, []string{"a"}, "term", "", 10)); !slices.Equal(ids, []string{"beside", "new"}) {
		t.Errorf("the index has %v", ids)
	}
	end("beside", Failed)
	end("new", Succeeded)

	for id, want := range map[string]bool{"old": true, "other-document": false, "other-tenant": false, "beside": false} {
		if r := must.Get(q.Get(ctx, id)); r.Dismissed != want || r.State != Failed {
			t.Errorf("%s: got %+v", id, r)
		}
	}
	if q.rdb.Exists(ctx, shared("unlogged")).Val() != 0 {
		t.Error("jobs that have ended are still in the index")
	}
	if n := must.Get(q.Dismiss(ctx, "beside", "old", "new", "unknown")); n != 1 {
		t.Errorf("%d were dismissed", n)
	}
	must.Do(q.Submit(ctx, "", []Submission{{ID: "old"}}))
	if counts := must.Get(q.Count(ctx, OfTenant("a"))); counts != (Counts{Open: 1, Succeeded: 1, Failed: 1, Dismissed: 1}) {
		t.Errorf("got %+v", counts)
	}
}

// These commands are a stored format, and must never change: later releases must read what they leave.
func TestFrozenBacklogAndPause(t *testing.T) {
	q, ctx := open(t), t.Context()
	for _, command := range [][]any{
		{"HSET", "signmill:{0}:job:a1", "state", "queued", "tenant", "a", "spec", "frozen", "lane", "bulk", "round", "1", "created", "1797869990732862", "updated", "1797869990732862"},
		{"ZADD", "signmill:{0}:view:tenant:a:open", "1797869990732862", "a1"},
		{"RPUSH", "signmill:{0}:backlog:bulk a", "a1 1 1797869990732862 bulk"},
		{"ZADD", "signmill:{0}:backlogs", "0", "bulk a"},
		{"SET", "signmill:{0}:paused", `{"a":{"tenant":"a","since":"2026-12-21T16:19:50Z","by":"token:ops"}}`},
	} {
		must.Do(q.rdb.Do(ctx, command...).Err())
	}
	if pauses := must.Get(q.Pauses(ctx)); len(pauses) != 1 || pauses[0].By != "token:ops" || must.Get(q.feed(ctx, 0)) != 0 {
		t.Fatalf("got %+v", pauses)
	}
	must.Do(q.ResumeJobs(ctx, "a"))
	if spec := <-drain(t, q); spec != "frozen" {
		t.Errorf("got %s", spec)
	}
}

// A prefix is listed again after a pause, or after its worker has died.
func TestFillingABatchAgainLeavesItsCancelledJobs(t *testing.T) {
	q, ctx := open(t), t.Context()
	batch := must.Get(q.NewBatch(ctx, "", ""))
	submit(t, q, batch, Bulk, "a", "b")
	must.Do(q.Cancel(ctx, "a", "b"))
	submit(t, q, batch, Bulk, "a", "b")
	if counts := must.Get(q.Batch(ctx, batch)).Counts; counts != (Counts{Cancelled: 2}) {
		t.Fatalf("got %+v", counts)
	}

	must.Do(q.Submit(ctx, batch, []Submission{{ID: "a"}}))
	submit(t, q, must.Get(q.NewBatch(ctx, "", "")), Bulk, "b")
	if q.state(t, "a") != Queued || q.state(t, "b") != Queued {
		t.Errorf("after a retry a job is %s, and in a new batch %s", q.state(t, "a"), q.state(t, "b"))
	}
}
