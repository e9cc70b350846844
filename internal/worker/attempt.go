package worker

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/tasks"
)

const (
	maxFailures = 5 // attempts that may end in a transient failure
	maxCrashes  = 2 // deaths of its worker before a job runs alone
	maxAlone    = 2 // deaths with no other job beside it before a job is dead-lettered
	maxDelay    = 10 * time.Second

	// An extend job waits about a minute for a revocation service. Its address comes from someone
	// else's certificate, and may be gone for good.
	maxExtendAttempts = 12
)

// attempt is one attempt at one job.
type attempt struct {
	*Worker
	*setup
	claim      *queue.Claim
	job        tasks.Job
	unreadable error // why the claim gave no job
	plan       *plan.Plan

	opened   *input // see input
	openErr  error
	examined []destination

	result      report
	verdictCode fault.Code
	newManifest bool                                 // an archive run has written one, so its end cannot be in the log yet
	dirty       bool                                 // it has begun to write an output
	open        []io.Closer                          // closed when the attempt ends
	held        int64                                // bytes of the worker's memory budget
	end         func(outcome string, f *fault.Error) // ends the attempt's metrics and trace
}

// operation does a job's own work, and fills in its result.
type operation func(*attempt, context.Context) error

var operations = map[tasks.Operation]operation{
	tasks.Sign:    (*attempt).makeOutput,
	tasks.Verify:  (*attempt).verify,
	tasks.Extend:  (*attempt).makeOutput,
	tasks.Chain:   (*attempt).makeOutput,
	tasks.Archive: (*attempt).archive,
}

// handle runs one attempt, and then ends the job or requeues it.
func (w *Worker) handle(ctx context.Context, claim *queue.Claim) error {
	a := &attempt{Worker: w, setup: w.hold(), claim: claim}
	defer a.release()
	w.running.Add(1)
	defer w.noteEnd()
	ctx = a.begin(ctx)
	// The memory is held until Redis knows of the end. Otherwise a job that is waiting to run alone
	// could start, kill the worker, and have this one counted as crashed.
	defer func() { a.memory.release(a.job.Priority, a.held) }()
	err := a.run(ctx)

	f := fault.From(err)
	pause := queue.Pause{Dirty: a.dirty, Delay: backoff(claim.Starts)}
	switch {
	case err == nil:
		return a.record(ctx, tasks.Succeeded)
	case ctx.Err() != nil:
		pause.Delay = 0
		return a.requeue(ctx, pause, fault.New(fault.Cancelled, "its worker was stopped; another will take it up"))
	case f.Code == fault.Cancelled:
		return a.fail(ctx, tasks.Cancelled, f)
	case a.job.Operation == tasks.Extend && claim.Starts >= maxExtendAttempts && statusFailed(err):
		return a.fail(ctx, tasks.Failed, f)
	case keys.Waits(err): // an outage uses up no attempts
		return a.requeue(ctx, pause, f)
	case errors.Is(err, errPaused):
		return a.requeue(ctx, pause, f)
	case f.Code.Class() == fault.Transient && claim.Failures+1 < maxFailures:
		pause.Failure = true
		return a.requeue(ctx, pause, f)
	default:
		return a.fail(ctx, tasks.Failed, f)
	}
}

// noteEnd counts an attempt as ended.
func (w *Worker) noteEnd() {
	if w.running.Add(-1) > 0 {
		return
	}
	select {
	case w.drained <- struct{}{}:
	default: // the last signal is still unread
	}
}

// requeue gives the job back to the queue, with the reason for those who wait for it.
func (a *attempt) requeue(ctx context.Context, pause queue.Pause, reason *fault.Error) error {
	defer a.end("put_back", reason)
	level := slog.LevelDebug // an outage would otherwise be logged for every job, again and again
	if a.claim.Starts == 1 || pause.Failure {
		level = slog.LevelWarn
	}
	a.log.Log(ctx, level, "job requeued", "job", a.claim.ID, "code", reason.Code, "error", reason.Message)
	pause.Note, _ = json.Marshal(reason)
	return persist(ctx, func(ctx context.Context) error { return a.claim.Release(ctx, pause) })
}

// begin reads the job, and starts to measure the attempt.
func (a *attempt) begin(ctx context.Context) context.Context {
	a.unreadable = json.Unmarshal(a.claim.Spec, &a.job)
	measured := telemetry.Attempt{ID: a.claim.ID, Operation: "unknown", Tenant: a.job.Tenant, Parent: a.job.Trace}
	if operations[a.job.Operation] != nil {
		measured.Operation = string(a.job.Operation)
	}
	if a.claim.Starts == 1 {
		measured.Queued = a.claim.Queued
	}
	ctx, a.end = a.telemetry.Job(ctx, measured)
	return ctx
}

// backoff returns a random delay, whose upper bound doubles with each attempt.
func backoff(attempts int) time.Duration {
	longest := min(time.Second/2<<min(attempts, 8), maxDelay)
	return longest/2 + rand.N(longest/2)
}

// run takes the job up to the point of recording it. A panic fails this job alone.
func (a *attempt) run(ctx context.Context) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			a.log.Error("job panicked", "job", a.claim.ID, "panic", cause, "stack", string(debug.Stack()))
			err = fault.New(fault.Internal, "Signmill failed on it: %v", cause).WithHint("please report this, with the worker's log")
		}
		for _, open := range a.open {
			_ = open.Close()
		}
	}()
	if a.unreadable != nil {
		return fault.New(fault.InvalidRequest, "the job cannot be read: %w", a.unreadable)
	}
	a.plan, err = plan.New(a.config, a.job)
	if err != nil && a.claim.Cancel {
		return a.cancelled()
	}
	if err != nil {
		return err
	}
	if a.claim.Crashes >= maxCrashes {
		if err := a.isolate(ctx); err != nil {
			return err
		}
	}
	// A job that has been logged, and is on its first attempt since, has left no upload open.
	if a.claim.Repeat && (a.claim.Starts > 1 || !a.claim.Logged) {
		if err := a.abortUploads(ctx); err != nil {
			return err
		}
	}
	// What an earlier attempt has published must be recorded, even if the job is cancelled by now.
	if a.claim.Repeat || !a.claim.Cancel {
		done, err := a.stillDone(ctx)
		if done || err != nil {
			return err
		}
	}
	if a.claim.Cancel {
		return a.cancelled()
	}
	if a.job.Each != "" {
		return a.expand(ctx)
	}
	return operations[a.job.Operation](a, ctx)
}

func (a *attempt) cancelled() error {
	return fault.New(fault.Cancelled, "the job was cancelled").WithHint("to run it after all: enqueue retry %s", a.claim.ID)
}

// isolate waits until no other job runs, so that a further death of the worker is this job's doing.
func (a *attempt) isolate(ctx context.Context) error {
	if err := a.reserve(ctx, a.sizes.MemoryMiB<<20); err != nil {
		return err
	}
	deaths, err := a.claim.Alone(ctx)
	if err != nil || deaths < maxAlone {
		return err
	}
	if err := a.abortUploads(ctx); err != nil {
		return err
	}
	return fault.New(fault.WorkerCrashed, "its worker died %d times while running it, twice with no other job", a.claim.Crashes).
		WithHint("look at the workers' logs and memory limit; then: enqueue retry %s", a.claim.ID)
}

// reserve takes a share of the worker's memory, once in an attempt.
func (a *attempt) reserve(ctx context.Context, bytes int64) error {
	if a.held > 0 {
		return nil
	}
	err := a.memory.acquire(ctx, a.job.Priority, bytes)
	if err == nil {
		a.held = bytes
	}
	return err
}
