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
	maxFailures = 5 // tries that may end in a transient failure
	maxCrashes  = 2 // deaths of its worker before a job runs alone
	maxAlone    = 2 // deaths with no other job beside it before a job is set aside
	maxDelay    = 10 * time.Second

	maxStrangerTries = 12 // about a minute
)

// try is one try at one job.
type try struct {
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
type operation func(*try, context.Context) error

var operations = map[tasks.Operation]operation{
	tasks.Sign:    (*try).sign,
	tasks.Verify:  (*try).verify,
	tasks.Extend:  (*try).extend,
	tasks.Chain:   (*try).chain,
	tasks.Archive: (*try).archive,
}

func (w *Worker) handle(ctx context.Context, claim *queue.Claim) error {
	t := &try{Worker: w, setup: w.hold(), claim: claim}
	defer t.release()
	w.running.Add(1)
	defer w.running.Add(-1)
	ctx = t.begin(ctx)
	// Held until Redis knows of the end, or a job that runs alone next could take this one along.
	defer func() { t.memory.Release(t.held) }()
	err := t.run(ctx)

	f := fault.From(err)
	pause := queue.Pause{Dirty: t.dirty, Delay: backoff(claim.Starts)}
	switch {
	case err == nil:
		return t.record(ctx, tasks.Succeeded)
	case ctx.Err() != nil:
		f, pause.Delay = fault.New(fault.Cancelled, "its worker was stopped; another will take it up"), 0
	case f.Code == fault.Cancelled:
		return t.fail(ctx, tasks.Cancelled, f)
	case f.Code == fault.RevocationUnavailable && t.job.Operation == tasks.Extend && claim.Starts >= maxStrangerTries:
		return t.fail(ctx, tasks.Failed, f) // the address is from another's certificate, and may be gone for good
	case keys.Waits(err):
	case f.Code.Class() == fault.Transient && claim.Failures+1 < maxFailures:
		pause.Failure = true
	default:
		return t.fail(ctx, tasks.Failed, f)
	}
	level := slog.LevelDebug // an outage would otherwise be logged for every job, again and again
	if claim.Starts == 1 || pause.Failure {
		level = slog.LevelWarn
	}
	w.log.Log(ctx, level, "job put back", "job", claim.ID, "code", f.Code, "error", f.Message)
	defer t.end("put_back", f)
	pause.Note, _ = json.Marshal(f)
	return persist(ctx, func(ctx context.Context) error { return claim.Release(ctx, pause) })
}

// begin reads the job, and starts to measure the try.
func (t *try) begin(ctx context.Context) context.Context {
	t.unreadable = json.Unmarshal(t.claim.Spec, &t.job)
	measured := telemetry.Try{ID: t.claim.ID, Operation: "unknown", Tenant: t.job.Tenant, Parent: t.job.Trace}
	if operations[t.job.Operation] != nil {
		measured.Operation = string(t.job.Operation)
	}
	if t.claim.Starts == 1 {
		measured.Queued = t.claim.Queued
	}
	ctx, t.end = t.telemetry.Job(ctx, measured)
	return ctx
}

func backoff(tries int) time.Duration {
	longest := min(time.Second/2<<min(tries, 8), maxDelay)
	return longest/2 + rand.N(longest/2)
}

// run takes the job up to the point of recording it. A panic fails this job alone.
func (t *try) run(ctx context.Context) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			t.log.Error("job panicked", "job", t.claim.ID, "panic", cause, "stack", string(debug.Stack()))
			err = fault.New(fault.Internal, "Signmill failed on it: %v", cause).WithHint("please report this, with the worker's log")
		}
		for _, open := range t.open {
			_ = open.Close()
		}
	}()
	if t.unreadable != nil {
		return fault.New(fault.InvalidRequest, "the job cannot be read: %w", t.unreadable)
	}
	var refusal error
	t.plan, refusal = plan.New(t.config, t.job)
	if t.claim.Crashes >= maxCrashes && refusal == nil {
		if err := t.isolate(ctx); err != nil {
			return err
		}
	}
	// What an earlier try has published must be recorded, even if the job is cancelled by now.
	if t.claim.Repeat && refusal == nil {
		if adopted, err := t.adoptEarlier(ctx); adopted || err != nil {
			return err
		}
	}
	if t.claim.Cancel {
		return fault.New(fault.Cancelled, "the job was cancelled").WithHint("to run it after all: enqueue retry %s", t.claim.ID)
	}
	if refusal != nil {
		return refusal
	}
	if t.job.Each != "" {
		return t.expand(ctx)
	}
	return operations[t.job.Operation](t, ctx)
}

// isolate waits until no other job runs, so that a further death of the worker is this job's doing.
func (t *try) isolate(ctx context.Context) error {
	if err := t.reserve(ctx, t.sizes.MemoryMiB<<20); err != nil {
		return err
	}
	if deaths, err := t.claim.Alone(ctx); err != nil || deaths < maxAlone {
		return err
	}
	if err := t.abortUploads(ctx); err != nil {
		return err
	}
	return fault.New(fault.WorkerCrashed, "its worker died %d times while running it, twice with no other job", t.claim.Crashes).
		WithHint("look at the workers' logs and memory limit; then: enqueue retry %s", t.claim.ID)
}

// reserve takes a share of the worker's memory, once in a try.
func (t *try) reserve(ctx context.Context, bytes int64) error {
	if t.held > 0 {
		return nil
	}
	err := t.memory.Acquire(ctx, bytes)
	if err == nil {
		t.held = bytes
	}
	return err
}

func (t *try) fail(ctx context.Context, state tasks.State, f *fault.Error) error {
	if !strings.Contains(f.Message, t.job.Source) {
		f.Message = fmt.Sprintf("%s: %s", t.job.Source, f.Message)
	}
	if t.job.Each != "" {
		if err := persist(ctx, t.abandonBatch); err != nil {
			return err
		}
	}
	if t.result.Counts == nil { // an archive run keeps what it did achieve
		t.result = tasks.Result{Format: t.result.Format}
	}
	t.result.Error = f
	t.log.Info("job "+string(state), "job", t.claim.ID, "code", f.Code, "error", f.Message)
	return t.record(ctx, state)
}

// record sends the job's end to the log. The job shows it once the entry is in the store.
func (t *try) record(ctx context.Context, state tasks.State) error {
	defer t.end(string(state), t.result.Error)
	defer telemetry.Stage(ctx, "record")()
	entry := t.entry(state)
	result, err := json.Marshal(t.result)
	line, err2 := json.Marshal(entry)
	if err := cmp.Or(err, err2); err != nil {
		return err
	}
	if t.job.Each != "" && state == tasks.Succeeded { // the jobs that it made have the entries
		line = nil
	}
	t.log.Debug("job ended", "job", t.claim.ID, "state", state, "source", t.job.Source, "output", t.result.Output)
	return persist(ctx, func(ctx context.Context) error {
		return t.claim.Finish(ctx, string(state), outcomeOf(entry), result, line)
	})
}

// persist tells Redis something once in any case, and again while Redis is away and ctx lasts.
func persist(ctx context.Context, tell func(context.Context) error) error {
	for {
		err := tell(context.WithoutCancel(ctx))
		if fault.CodeOf(err) != fault.QueueUnavailable || !clock.Sleep(ctx, 250*time.Millisecond) {
			return err
		}
	}
}
