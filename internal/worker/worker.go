// Package worker is the worker: it takes jobs from the queue and carries them out.
//
// Start with [New], then [Worker.Run]. Every job goes one way, which attempt.go and sign.go spell out:
// authorize, read, sign, check, publish, record, acknowledge. Delivery is at least once, so each
// step is safe to repeat.
package worker

import (
	"cmp"
	"context"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/backend"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/tasks"
)

// Worker serves the queues of one Redis. It is safe for concurrent use.
type Worker struct {
	log       *slog.Logger
	telemetry *telemetry.Telemetry
	queue     *queue.Queue
	store     store.Store
	client    *tasks.Client // for the jobs that workers submit
	logFolder store.Ref
	audit     *audit.Log
	sizes     config.Worker
	memory    *budget
	started   time.Time
	running   atomic.Int64
	drained   chan struct{} // gets a signal when running falls to zero

	revocations *Revocations
	announced   sync.Map // key events that this process has seen to

	mu      sync.Mutex
	current *setup
}

// New connects to Redis and the store and opens the keys. It refuses a config that cannot work,
// but not one whose token is away for now.
func New(ctx context.Context, cfg *config.Config, log *slog.Logger, watch *telemetry.Telemetry) (w *Worker, err error) {
	w = &Worker{log: log, telemetry: watch, started: time.Now().UTC(), sizes: cfg.Worker, memory: newBudget(cfg.Worker.MemoryMiB << 20)}
	w.drained = make(chan struct{}, 1)
	w.logFolder, err = cfg.LogFolder()
	if err != nil {
		return nil, err
	}
	conn, err := backend.Open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	w.store = conn.Store()
	w.queue = conn.Queue()
	w.client = (*tasks.Client)(conn)
	if err := w.queue.Check(ctx); err != nil {
		return nil, err
	}
	if err := w.store.Probe(ctx, w.logFolder); err != nil {
		return nil, err
	}
	w.audit = audit.Open(auditlog.New(w.store, w.logFolder))
	w.revocations = NewRevocations(w.store, w.logFolder)
	w.current, err = w.openSetup(ctx, cfg)
	if err != nil {
		return nil, err
	}
	watch.WatchWorker(w.heartbeat)
	watch.WatchQueue(w.queue, w.tenants)
	return w, nil
}

// Run serves until ctx ends, lets the running jobs finish, and sees their entries into the log.
// It stops early if the log is damaged, since no job could then be recorded.
func (w *Worker) Run(ctx context.Context) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	background, endBackground := context.WithCancel(context.WithoutCancel(ctx))
	var (
		helpers sync.WaitGroup
		damage  error
	)
	helpers.Go(func() {
		w.queue.Lead(background, "sequencer", func(ctx context.Context) {
			if err := w.sequence(ctx); err != nil {
				damage = err
				stop(err)
				endBackground()
			}
		})
	})
	helpers.Go(func() { w.watchKeys(background) })
	helpers.Go(func() { w.beat(background) })
	helpers.Go(func() { w.watchSchedules(ctx) })
	helpers.Go(func() { w.expireStaging(ctx) })
	helpers.Go(func() { w.sweepFolders(ctx) })

	opts := queue.ServeOptions{Concurrency: w.sizes.Concurrency, Drain: w.sizes.Drain, Log: w.log, Notify: w.notify}
	if opts.Concurrency == 0 {
		opts.Concurrency = w.concurrency()
		opts.Extra = func() int { return store.InTransit(w.store) }
	}
	err := w.queue.Serve(ctx, w.handle, opts)
	w.flushLog(background)
	w.markKeyEvents(background)
	endBackground()
	stop(nil)
	helpers.Wait()
	if w.running.Load() == 0 { // otherwise a job has hung, and closing would wait for it
		last := w.hold()
		last.release()
		last.close()
	}
	return cmp.Or(damage, err, w.queue.Close())
}

// concurrency keeps every session and core busy while other jobs wait for a store nearby.
func (w *Worker) concurrency() int {
	s := w.hold()
	defer s.release()
	n := 12 * runtime.GOMAXPROCS(0)
	if s.timestamper != nil { // an authority is further away than the store
		n *= 2
	}
	for _, pool := range s.keys.Pools() {
		n += 2 * pool.Size
	}
	return n
}

// hold returns the current setup, which stays open until it is released.
func (w *Worker) hold() *setup {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.current.users.Add(1)
	return w.current
}

func (w *Worker) swap(s *setup) (old *setup) {
	w.mu.Lock()
	defer w.mu.Unlock()
	old, w.current = w.current, s
	return old
}
