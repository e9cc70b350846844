package worker

import (
	"context"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/queue"
)

// recall looks in the log for an entry that says what this one does, and tells Redis where it is.
// Redis then appends no second one, though it had forgotten the first.
func (w *Worker) recall(ctx context.Context, entry audit.Entry) error {
	key := audit.ByJob(entry.Job)
	if entry.Kind == audit.Archive && entry.OutputSHA256 != "" {
		key = audit.ByDocument(entry.OutputSHA256) // the job's id would match each night's run
	}
	// A failure or a verdict is worth a new entry once the retention has passed.
	var since time.Time
	if entry.Outcome != "" && entry.OutputSHA256 == "" {
		since = time.Now().Add(-w.queue.Retention())
	}
	outcome := outcomeOf(entry)
	logged, err := w.audit.FindAny(ctx, key, func(e audit.Entry) bool {
		return e.Job == entry.Job && e.Time.After(since) && outcomeOf(e) == outcome
	})
	if logged == nil {
		return err
	}
	_, err = w.queue.Recall(ctx, []queue.Mark{{ID: entry.Job, Outcome: outcome, Index: logged.Index}})
	return err
}

// finish reports the job's end to Redis, once in any case, and again while Redis or the store is
// away and ctx lasts. Where Redis may have forgotten the same end, the log is asked first.
func (a *attempt) finish(ctx context.Context, entry audit.Entry, result, line []byte) error {
	outcome := outcomeOf(entry)
	// An output that was just made is new, and one that was adopted has been looked for already.
	askLog := line != nil && (entry.Kind == audit.Archive && !a.newManifest || a.result.Reused || a.claim.Repeat && entry.OutputSHA256 == "")
	return persist(ctx, func(lasting context.Context) error {
		if !askLog {
			current, err := a.claim.FinishIfCurrent(lasting, entry.Outcome, outcome, result, line)
			if current || err != nil {
				return err
			}
			askLog = true
		}
		known, err := a.claim.HasLogged(lasting, outcome)
		if err == nil && !known {
			err = a.recall(ctx, entry)
		}
		if err != nil && fault.CodeOf(err).Class() != fault.Permanent {
			return err
		}
		if err != nil {
			// An entry too many is better than a job that has none.
			a.log.Warn("cannot search the audit log, so a job may be logged twice", "job", a.claim.ID, "error", err)
		}
		return a.claim.Finish(lasting, entry.Outcome, outcome, result, line)
	})
}
