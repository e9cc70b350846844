package queue

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"runtime/debug"
	"sync"
	"time"

	"github.com/hibiken/asynq"
)

const (
	maxServers = 8 // of asynq, for one group of lanes

	// idlePoll is how often asynq polls an empty lane. Few polls reach Redis: see skipEmptyLanes.
	idlePoll = 25 * time.Millisecond

	// cleanUpTime is how long an interrupted job has to clean up and requeue itself.
	cleanUpTime = 10 * time.Second

	// A worker spaces its round trips, so that each carries the scripts of several jobs.
	gapForEachJob = 50 * time.Microsecond
	maxGap        = 2 * time.Millisecond
)

// Handler runs one attempt at a job, and ends it with the claim's Finish or Release.
type Handler func(ctx context.Context, claim *Claim) error

// ServeOptions size a worker.
type ServeOptions struct {
	Concurrency int           // jobs at once in the bulk lane, and again in the others
	Drain       time.Duration // how long running jobs may go on after the context ends
	Log         *slog.Logger
	Notify      Notifier

	// Extra, if set, returns how many jobs may run now beyond Concurrency.
	Extra func() int
}

// Serve runs jobs until ctx ends, and then lets those that are running finish. When the time
// to drain is up, their contexts end. It returns once every handler has, or has hung.
func (q *Queue) Serve(ctx context.Context, handle Handler, opts ServeOptions) error {
	jobs, interrupt := context.WithCancel(context.WithoutCancel(ctx))
	defer interrupt()
	slots := newSlots(ctx, opts)
	q.slots.Store(slots)
	run := func(ctx context.Context, task string) (err error) {
		defer func() {
			if cause := recover(); cause != nil { // the task comes back, and counts as crashed
				opts.Log.Error("job panicked", "task", task, "panic", cause, "stack", string(debug.Stack()))
				err = fmt.Errorf("panic: %v", cause)
			}
		}()
		claim, err := q.claim(ctx, task)
		if claim == nil {
			return err
		}
		return handle(ctx, claim)
	}
	deliver := asynq.HandlerFunc(func(ctx context.Context, delivered *asynq.Task) error {
		task := string(delivered.Payload())
		q.noteDelivery(task)
		done, err := slots.acquire(slots.serving, laneOf(task))
		if err != nil { // the worker is stopping
			return later(0)
		}
		defer done()
		// asynq abandons a handler once the task's own context ends. The interrupt therefore ends
		// only a child of it, and the handler has time to requeue its job.
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		detach := context.AfterFunc(jobs, cancel)
		defer detach()
		return run(ctx, task)
	})

	var servers []*asynq.Server
	// asynq asks the shards for a task one after another, and each request waits for a gap.
	gap := min(maxGap, time.Duration(opts.Concurrency)*gapForEachJob)
	q.gap.Store(int64(gap) / int64(q.shards))
	configs := q.laneConfigs(map[string]int{Listing: 1}, 1, opts)
	if opts.Extra != nil {
		opts.Concurrency += maxExtra
	}
	for _, lanes := range []map[string]int{{High: 20, Normal: 1}, {Bulk: 1}} {
		configs = append(configs, q.laneConfigs(lanes, min(2*runtime.GOMAXPROCS(0), maxServers, opts.Concurrency), opts)...)
	}
	for _, config := range configs {
		server := asynq.NewServerFromRedisClient(q.rdb, config)
		if err := server.Start(deliver); err != nil {
			return err
		}
		servers = append(servers, server)
	}
	webhooks, notify := q.webhookServer(opts)
	if err := webhooks.Start(notify); err != nil {
		return err
	}
	servers = append(servers, webhooks)
	go q.sendWebhooks(ctx)
	renewing, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon() // so that a sweep recovers the task of a handler that has hung
	var pulling sync.WaitGroup
	for _, p := range q.pullers {
		p.signal() // there may be a backlog already
		pulling.Go(func() { p.serve(ctx, renewing, slots, func(task string) error { return run(jobs, task) }) })
	}
	q.sweep(ctx, opts.Log) // until ctx ends

	deadline := time.AfterFunc(opts.Drain, interrupt)
	defer deadline.Stop()
	var stopped sync.WaitGroup
	for _, server := range servers {
		stopped.Go(server.Shutdown)
	}
	stopped.Go(func() { waitAtMost(&pulling, opts.Drain+cleanUpTime) })
	stopped.Wait()
	return nil
}

// waitAtMost gives up on handlers that hang, as asynq does.
func waitAtMost(group *sync.WaitGroup, limit time.Duration) {
	ctx, done := context.WithTimeout(context.Background(), limit)
	go func() {
		group.Wait()
		done()
	}()
	<-ctx.Done()
}

// laneConfigs shares the slots of some lanes among n asynq servers, because a server fetches only
// one task in each round trip. The lanes come with their weights.
func (q *Queue) laneConfigs(lanes map[string]int, n int, opts ServeOptions) (configs []asynq.Config) {
	config := asynqConfig(opts)
	config.TaskCheckInterval = idlePoll * time.Duration(1+n/2)
	config.Queues = map[string]int{}
	for lane, weight := range lanes {
		for shard := range q.shards {
			config.Queues[laneQueue(lane, shard)] = weight
		}
	}
	for i := range n {
		config.Concurrency = (opts.Concurrency + i) / n
		if i > 0 { // one server is enough to move requeued tasks back to their lanes
			config.DelayedTaskCheckInterval = time.Hour
		}
		configs = append(configs, config)
	}
	return configs
}

func asynqConfig(opts ServeOptions) asynq.Config {
	return asynq.Config{
		DelayedTaskCheckInterval: time.Second, // asynq keeps a requeued task's time in whole seconds
		JanitorInterval:          time.Hour,   // it removes completed tasks, and we keep none
		ShutdownTimeout:          opts.Drain + cleanUpTime,
		Logger:                   asynqLog{opts.Log},
		LogLevel:                 asynq.ErrorLevel,
		RetryDelayFunc:           func(_ int, err error, _ *asynq.Task) time.Duration { return retryDelay(err) },
	}
}

// retryDelay returns how long a task waits after its handler has returned an error.
func retryDelay(err error) time.Duration {
	if delay, ok := errors.AsType[later](err); ok {
		return time.Duration(delay)
	}
	return time.Second
}

type asynqLog struct{ log *slog.Logger }

func (l asynqLog) Debug(args ...any) { l.log.Debug(fmt.Sprint(args...)) }
func (l asynqLog) Info(args ...any)  { l.log.Info(fmt.Sprint(args...)) }
func (l asynqLog) Warn(args ...any)  { l.log.Warn(fmt.Sprint(args...)) }
func (l asynqLog) Error(args ...any) { l.log.Error(fmt.Sprint(args...)) }
func (l asynqLog) Fatal(args ...any) { l.log.Error(fmt.Sprint(args...)) }
