package worker

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"runtime/debug"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/tasks"
)

const (
	maxFailures = 5 // attempts that may end in a transient failure
	maxCrashes  = 2 // deaths of its worker before a job runs alone
	maxAlone    = 2 // deaths with no other job beside it before a job is set aside
	maxDelay    = 10 * time.Second

	maxExtendAttempts = 12 // about a minute
)

// attempt is one attempt at one job.
type attempt struct {
	*Worker
	*setup
	claim      *queue.Claim
	job        tasks.Job
	unreadable error // why the claim gave no job
	plan       *plan.Plan

	result      tasks.Result
	algorithm   string
	trustDigest string
	verdictCode fault.Code
	dirty       bool // it has begun to write an output
	open        []io.Closer
	held        int64                                // of the worker's memory
	end         func(outcome string, f *fault.Error) // for the metrics and the trace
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

func (w *Worker) handle(ctx context.Context, claim *queue.Claim) error {
	a := &attempt{Worker: w, setup: w.hold(), claim: claim}
	defer a.release()
	w.running.Add(1)
	defer w.running.Add(-1)
	ctx = a.begin(ctx)
	// Held until Redis knows of the end, or a job that runs alone next could take this one along.
	defer func() { a.memory.Release(a.held) }()
	err := a.run(ctx)

	f := fault.From(err)
	pause := queue.Pause{Dirty: a.dirty, Delay: backoff(claim.Starts)}
	switch {
	case err == nil:
		return a.record(ctx, tasks.Succeeded)
	case ctx.Err() != nil:
		f, pause.Delay = fault.New(fault.Cancelled, "its worker was stopped; another will take it up"), 0
	case f.Code == fault.Cancelled:
		return a.fail(ctx, tasks.Cancelled, f)
	case f.Code == fault.RevocationUnavailable && a.job.Operation == tasks.Extend && claim.Starts >= maxExtendAttempts:
		return a.fail(ctx, tasks.Failed, f) // the address is from another's certificate, and may be gone for good
	case keys.Waits(err):
	case f.Code.Class() == fault.Transient && claim.Failures+1 < maxFailures:
		pause.Failure = true
	default:
		return a.fail(ctx, tasks.Failed, f)
	}
	level := slog.LevelDebug // an outage would otherwise be logged for every job, again and again
	if claim.Starts == 1 || pause.Failure {
		level = slog.LevelWarn
	}
	w.log.Log(ctx, level, "job put back", "job", claim.ID, "code", f.Code, "error", f.Message)
	defer a.end("put_back", f)
	pause.Note, _ = json.Marshal(f)
	return persist(ctx, func(ctx context.Context) error { return claim.Release(ctx, pause) })
}

// begin reads the job, and starts to measure the attempt.
func (a *attempt) begin(ctx context.Context) context.Context {
	a.unreadable = json.Unmarshal(a.claim.Spec, &a.job)
	measured := telemetry.Try{ID: a.claim.ID, Operation: "unknown", Tenant: a.job.Tenant, Parent: a.job.Trace}
	if operations[a.job.Operation] != nil {
		measured.Operation = string(a.job.Operation)
	}
	if a.claim.Starts == 1 {
		measured.Queued = a.claim.Queued
	}
	ctx, a.end = a.telemetry.Job(ctx, measured)
	return ctx
}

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
	var refusal error
	a.plan, refusal = plan.New(a.config, a.job)
	if a.claim.Crashes >= maxCrashes && refusal == nil {
		if err := a.isolate(ctx); err != nil {
			return err
		}
	}
	// What an earlier attempt has published must be recorded, even if the job is cancelled by now.
	if a.claim.Repeat && refusal == nil {
		if adopted, err := a.adoptEarlier(ctx); adopted || err != nil {
			return err
		}
	}
	if a.claim.Cancel {
		return fault.New(fault.Cancelled, "the job was cancelled").WithHint("to run it after all: enqueue retry %s", a.claim.ID)
	}
	if refusal != nil {
		return refusal
	}
	if a.job.Each != "" {
		return a.expand(ctx)
	}
	return operations[a.job.Operation](a, ctx)
}

// isolate waits until no other job runs, so that a further death of the worker is this job's doing.
func (a *attempt) isolate(ctx context.Context) error {
	if err := a.reserve(ctx, a.sizes.MemoryMiB<<20); err != nil {
		return err
	}
	if deaths, err := a.claim.Alone(ctx); err != nil || deaths < maxAlone {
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
	err := a.memory.Acquire(ctx, bytes)
	if err == nil {
		a.held = bytes
	}
	return err
}

func (a *attempt) fail(ctx context.Context, state tasks.State, f *fault.Error) error {
	if !strings.Contains(f.Message, a.job.Source) {
		f.Message = fmt.Sprintf("%s: %s", a.job.Source, f.Message)
	}
	if a.job.Each != "" {
		if err := persist(ctx, a.abandonBatch); err != nil {
			return err
		}
	}
	if a.result.Counts == nil { // an archive run keeps what it did achieve
		a.result = tasks.Result{Format: a.result.Format}
	}
	a.result.Error = f
	a.log.Info("job "+string(state), "job", a.claim.ID, "code", f.Code, "error", f.Message)
	return a.record(ctx, state)
}

// record sends the job's end to the log. The job shows it once the entry is in the store.
func (a *attempt) record(ctx context.Context, state tasks.State) error {
	defer a.end(string(state), a.result.Error)
	defer telemetry.Stage(ctx, "record")()
	entry := a.entry(state)
	result, err := json.Marshal(a.result)
	line, err2 := json.Marshal(entry)
	if err := cmp.Or(err, err2); err != nil {
		return err
	}
	if a.job.Each != "" && state == tasks.Succeeded { // the jobs that it made have the entries
		line = nil
	}
	a.log.Debug("job ended", "job", a.claim.ID, "state", state, "source", a.job.Source, "output", a.result.Output)
	return a.finish(ctx, entry, result, line)
}

// persist tells Redis something once in any case, and again while a service is away and ctx lasts.
func persist(ctx context.Context, tell func(context.Context) error) error {
	for {
		err := tell(context.WithoutCancel(ctx))
		if err == nil || fault.CodeOf(err).Class() != fault.Outage || !clock.Sleep(ctx, 250*time.Millisecond) {
			return err
		}
	}
}
