package worker

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/tasks"
)

// fail records that the job has failed or was cancelled.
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
		a.result = report{Result: tasks.Result{Format: a.result.Format}, TrustDigest: a.result.TrustDigest}
	}
	a.result.Error = f
	a.log.Info("job "+string(state), "job", a.claim.ID, "code", f.Code, "error", f.Message)
	return a.record(ctx, state)
}

// record sends the job's end to the log, unless it is there already. The job shows its state once
// the entry is in the store.
func (a *attempt) record(ctx context.Context, state tasks.State) error {
	defer a.end(string(state), a.result.Error)
	defer telemetry.Stage(ctx, "record")()
	a.log.Debug("job ended", "job", a.claim.ID, "state", state, "source", a.job.Source, "output", a.result.Output)
	if state == tasks.Succeeded && a.job.SourceVersion != a.plan.SourceVersion && a.plan.SourceVersion != "" {
		a.result.Warnings = append(slices.DeleteFunc(a.result.Warnings, func(w string) bool { return w == sourceReplaced }), sourceReplaced)
	}
	entry := a.entry(state, a.result)
	outcome := outcomeOf(entry)

	// A job's record in Redis has these already.
	stored := a.result
	stored.ID, stored.Source, stored.Reference, stored.AuditIndex = "", "", "", nil
	stored.SourceVersion = a.job.SourceVersion
	result, err := json.Marshal(stored)
	if err != nil {
		return err
	}
	if index := a.result.AuditIndex; index != nil && state == tasks.Succeeded {
		return persist(ctx, func(ctx context.Context) error { return a.claim.Confirm(ctx, outcome, result, *index) })
	}

	line, err := json.Marshal(entry)
	if err != nil {
		return err
	}
	if a.job.Each != "" && state == tasks.Succeeded { // the jobs that it made have the entries
		line = nil
	}
	return a.finish(ctx, entry, result, line)
}

// logReplaced sends the entry of an output that the job is about to replace, and leaves the job open.
func (a *attempt) logReplaced(ctx context.Context, replaced report) error {
	entry := a.entry(tasks.Succeeded, replaced)
	line, err := json.Marshal(entry)
	if err != nil {
		return err
	}
	return a.claim.Append(ctx, outcomeOf(entry), line)
}

// persist sends something to Redis at least once, even after ctx has ended. While a service is
// unavailable and ctx lasts, it sends it again.
func persist(ctx context.Context, send func(context.Context) error) error {
	for {
		err := send(context.WithoutCancel(ctx))
		if err == nil || fault.CodeOf(err).Class() != fault.Outage {
			return err
		}
		if !clock.Sleep(ctx, 250*time.Millisecond) {
			return err
		}
	}
}
