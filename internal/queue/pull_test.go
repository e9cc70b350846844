package queue

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

// backlogOf puts n bulk jobs of a tenant in its backlog, and none in asynq's lane.
func backlogOf(t *testing.T, q *Queue, tenant string, n int) {
	ctx := t.Context()
	must.Do(q.rdb.RPush(ctx, shared("backlog:bulk "+tenant), "gone 1 0 bulk").Err())
	must.Do(q.Submit(ctx, "", jobsOf(tenant, Bulk, n)))
	must.Do(q.rdb.LPop(ctx, shared("backlog:bulk "+tenant)).Err())
}

// serveWith runs a worker until the test ends or stop is called.
func serveWith(t *testing.T, q *Queue, concurrency int, handle Handler) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() {
		must.Do(q.Serve(ctx, handle, ServeOptions{Concurrency: concurrency, Log: slog.New(slog.DiscardHandler)}))
	})
	stop = func() {
		cancel()
		serving.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func (q *Queue) leases(t *testing.T) []string {
	return must.Get(q.rdb.ZRange(t.Context(), pulledKeys(0)+"lease", 0, -1).Result())
}

func succeed(ctx context.Context, c *Claim) error {
	return c.Finish(ctx, Succeeded, "x", []byte("result"), nil)
}

func TestBacklogRunsOnceWithinTheSlotsAndLeavesNoLease(t *testing.T) {
	q := open(t, "--appendonly", "no")
	const jobs, slots = bulkTasks + 300, 6
	must.Do(q.Submit(t.Context(), "", jobsOf("a", Bulk, jobs)))
	var running atomic.Int64
	ended := make(chan string, 2*jobs)
	stop := serveWith(t, q, slots, func(ctx context.Context, c *Claim) error {
		if n := running.Add(1); n > slots {
			t.Errorf("%d jobs run in %d slots", n, slots)
		}
		defer running.Add(-1)
		defer func() { ended <- c.ID }()
		return succeed(ctx, c)
	})
	seen := map[string]bool{}
	for range jobs {
		seen[<-ended] = true
	}
	stop()
	if len(seen) != jobs || len(ended) > 0 || len(q.leases(t)) > 0 {
		t.Errorf("%d jobs ran, %d of them again, and left the leases %q", len(seen), len(ended), q.leases(t))
	}
	if n := must.Get(q.rdb.Get(t.Context(), laneKeys(Bulk, 0)+"processed").Int()); n > bulkTasks+50 {
		t.Errorf("asynq delivered %d tasks", n)
	}
}

func TestBacklogsOfEveryShardArePulledOnACluster(t *testing.T) {
	t.Parallel() // a new cluster takes two seconds to serve
	ctx := t.Context()
	address := testrig.RedisNode(t, "--appendonly", "no", "--cluster-announce-ip", "127.0.0.1").Addr
	node := redis.NewClient(&redis.Options{Addr: address})
	defer node.Close()
	must.Do(node.ClusterAddSlotsRange(ctx, 0, 16383).Err())
	for !strings.Contains(must.Get(node.ClusterInfo(ctx).Result()), "cluster_state:ok") {
		clock.Sleep(ctx, 50*time.Millisecond)
	}
	q := must.Get(Open(ctx, config.Redis{Cluster: []string{address}}))
	t.Cleanup(func() { _ = q.Close() })

	const jobs = 1500
	must.Do(q.Submit(ctx, "", jobsOf("a", Bulk, jobs)))
	if n := must.Get(q.rdb.LLen(ctx, prefix(clusterShards-1)+"backlog:bulk a").Result()); n < pullEvery {
		t.Fatalf("the last shard's backlog has %d tasks", n)
	}
	ended := make(chan string, 2*jobs)
	stop := serveWith(t, q, 48, func(ctx context.Context, c *Claim) error {
		defer func() { ended <- c.ID }()
		return succeed(ctx, c)
	})
	seen := map[string]bool{}
	for range jobs {
		seen[<-ended] = true
	}
	stop()
	if leases := must.Get(node.Keys(ctx, "*:pulled:lease").Result()); len(seen) != jobs || len(leases) > 0 {
		t.Errorf("%d jobs ran, and left leases in %q", len(seen), leases)
	}
}

func TestPulledJobComesBackAfterARequeueAnErrorOrAPanic(t *testing.T) {
	q := open(t)
	backlogOf(t, q, "a", 4)
	second := make(chan *Claim, 4)
	serveWith(t, q, 8, func(ctx context.Context, c *Claim) error {
		switch {
		case c.Starts > 1:
			second <- c
			return succeed(ctx, c)
		case c.ID == "abulk0":
			return c.Release(ctx, Pause{Failure: true, Delay: time.Millisecond})
		case c.ID == "abulk1":
			panic("a bug")
		}
		return errors.New("Redis did not answer")
	})
	for range 4 {
		c := <-second
		if c.round != "1" || c.ID == "abulk0" && (c.Failures != 1 || c.Crashes != 0) {
			t.Errorf("got %+v", c)
		}
	}
}

func TestStoppingWorkerHandsBackTheTasksThatItHasNotStarted(t *testing.T) {
	q := open(t)
	const jobs, slots = 20, 8
	backlogOf(t, q, "a", jobs)
	started := make(chan string, jobs)
	stop := serveWith(t, q, slots, func(ctx context.Context, c *Claim) error {
		started <- c.ID
		<-ctx.Done()
		return c.Release(context.WithoutCancel(ctx), Pause{})
	})
	for len(started) < slots || len(q.leases(t)) <= slots {
		clock.Sleep(t.Context(), time.Millisecond)
	}
	stop()
	if len(started) != slots || len(q.leases(t)) > 0 {
		t.Fatalf("%d jobs were started, and the leases %q are left", len(started), q.leases(t))
	}

	next := make(chan *Claim, jobs)
	serveWith(t, q, slots, func(ctx context.Context, c *Claim) error {
		next <- c
		return succeed(ctx, c)
	})
	for range jobs {
		if c := <-next; c.Crashes != 0 || c.round != "1" {
			t.Errorf("got %+v", c)
		}
	}
}

func TestOnlyASilentWorkerLosesItsPulledTasks(t *testing.T) {
	q, ctx := open(t), t.Context()
	backlogOf(t, q, "a", 3)
	p := q.pullers[0]
	tasks := p.pull(3)
	must.Get(q.claim(ctx, tasks[0]))
	must.Do(succeed(ctx, must.Get(q.claim(ctx, tasks[1]))))
	age := func() {
		for _, task := range tasks {
			must.Do(q.rdb.ZIncrBy(ctx, pulledKeys(0)+"lease", -2*silence.Seconds(), task).Err())
		}
	}
	sweep := func() int { return must.Get(q.requeueSilent(ctx, time.Now().Add(-silence))) }

	age()
	p.updateLeases()
	if n := sweep(); n != 0 {
		t.Fatalf("%d tasks were taken from a living worker", n)
	}
	age()
	if n := sweep(); n != 2 {
		t.Fatalf("%d tasks were recovered, want the running and the waiting one", n)
	}
	p.updateLeases()
	if must.Get(q.claim(ctx, tasks[2])) != nil || len(q.leases(t)) > 0 {
		t.Errorf("a worker that was only frozen kept its task, or its leases %q", q.leases(t))
	}
	claims := serve(t, q, 8)
	crashes := map[string]int{}
	for range 2 {
		c := <-claims
		crashes[c.ID] = c.Crashes + 1
	}
	if crashes["abulk0"] != 2 || crashes["abulk2"] != 1 {
		t.Errorf("got %v, want a crash of the running job alone", crashes)
	}
}

// The first worker dies, or loses its ZREM, between giving asynq the task and removing its lease.
func TestLeaseLeftAfterARequeueDoesNotStartTheJobAgain(t *testing.T) {
	q, ctx := open(t), t.Context()
	backlogOf(t, q, "a", 1)
	first := q.newPullers()[0]
	task := first.pull(1)[0]
	first.end(task, must.Get(q.claim(ctx, task)).Release(ctx, Pause{}))

	claims := serve(t, q, 4)
	<-claims                                                                   // a healthy worker runs it
	must.Do(q.rdb.Do(ctx, "ZADD", pulledKeys(0)+"lease", "XX", 0, task).Err()) // long ago
	if n := must.Get(q.requeueSilent(ctx, time.Now().Add(-silence))); n != 0 {
		t.Errorf("a running job was started again, with %d crashes", (<-claims).Crashes)
	}
}

func TestFullRedisKeepsItsBacklog(t *testing.T) {
	q, ctx := open(t, "--appendonly", "no"), t.Context()
	const jobs, slots = 2000, 48
	backlogOf(t, q, "a", jobs)
	must.Get(q.claim(ctx, "none 1 0 bulk")) // loads the script
	must.Do(q.rdb.ConfigSet(ctx, "maxmemory", "1").Err())
	serveWith(t, q, slots, succeed)
	clock.Sleep(ctx, time.Second)
	if n := len(q.leases(t)); n > 3*slots {
		t.Errorf("%d of %d tasks left the backlog, though none could start", n, jobs)
	}
}

func TestStoppedWorkerGivesUpThePulledTaskOfAHungHandler(t *testing.T) {
	t.Parallel() // it mostly waits
	q, ctx := open(t), t.Context()
	backlogOf(t, q, "a", 1)
	started, hung := make(chan bool), make(chan bool)
	defer close(hung)
	stop := serveWith(t, q, 4, func(context.Context, *Claim) error {
		close(started)
		<-hung
		return nil
	})
	<-started
	if len(q.leases(t)) != 1 {
		t.Fatal("the task was not pulled")
	}
	stop() // takes cleanUpTime
	for _, task := range q.leases(t) {
		must.Do(q.rdb.Do(ctx, "ZADD", pulledKeys(0)+"lease", "XX", 0, task).Err()) // long ago
	}
	clock.Sleep(ctx, 2*renewEvery)
	must.Get(q.requeueSilent(ctx, time.Now().Add(-silence)))
	if must.Get(q.rdb.LLen(ctx, pendingKey(Bulk, 0)).Result()) != 1 {
		t.Errorf("Serve has returned, and still renews %q", q.leases(t))
	}
}

// When one tenant's key is away, its requeued tasks keep asynq's lane full.
func TestLaneAndBacklogsTakeTurns(t *testing.T) {
	q := open(t, "--appendonly", "no")
	const jobs, starts = 600, 400
	inLane := jobsOf("lane", Normal, jobs) // not bulk, or most would be held back
	must.Do(q.Submit(t.Context(), "", inLane))
	must.Do(q.rdb.Del(t.Context(), pendingKey(Normal, 0)).Err())
	for _, job := range inLane {
		must.Do(q.enqueue(t.Context(), 0, job.ID+" 1 0 bulk"))
	}
	backlogOf(t, q, "backlog", jobs)

	ctx, cancel := context.WithCancel(t.Context())
	var all, pulled atomic.Int64
	must.Do(q.Serve(ctx, func(ctx context.Context, c *Claim) error {
		n := all.Add(1)
		if n <= starts && string(c.Spec) == "backlog" {
			pulled.Add(1)
		}
		if n == starts {
			cancel()
		}
		time.Sleep(time.Duration(50+n*37%100) * time.Millisecond)
		return succeed(ctx, c)
	}, ServeOptions{Concurrency: 24, Extra: func() int { return 0 }, Drain: time.Second, Log: slog.New(slog.DiscardHandler)}))
	if n := pulled.Load(); n < starts/4 || n > starts*19/20 {
		t.Errorf("the backlog got %d of %d starts", n, starts)
	}
}

// These commands are a stored format, and must never change: later releases must read what they leave.
func TestFrozenLeaseOfAPulledTask(t *testing.T) {
	q, ctx := open(t), t.Context()
	for _, command := range [][]any{
		{"HSET", "signmill:{0}:job:a1", "state", "queued", "tenant", "a", "spec", "frozen", "lane", "bulk", "round", "1", "created", "1797869990732862", "updated", "1797869990732862"},
		{"ZADD", "signmill:{0}:view:tenant:a:open", "1797869990732862", "a1"},
		{"ZADD", "signmill:{0}:pulled:lease", "1797870020", "a1 1 1797869990732862 bulk"},
	} {
		must.Do(q.rdb.Do(ctx, command...).Err())
	}
	if n := must.Get(q.requeueSilent(ctx, time.Unix(1797869990, 0))); n != 1 {
		t.Fatalf("%d tasks were recovered", n)
	}
	if spec := <-drain(t, q); spec != "frozen" {
		t.Errorf("got %s", spec)
	}
}
