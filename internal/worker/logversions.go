package worker

import (
	"context"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/store/auditlog"
)

// versionsEvery is the time between two looks at all versions of the log's files.
const versionsEvery = time.Hour

// checkLogEnd fails if a delete marker hides the log's last segments, since appending would fork it.
// It waits out an outage. Any other trouble is left for the sequencer and watchVersions to report.
func (w *Worker) checkLogEnd(ctx context.Context) error {
	for {
		err := auditlog.CheckEnd(ctx, w.store, w.logFolder)
		if fault.CodeOf(err) == fault.LogDamaged {
			return err
		}
		if err == nil || fault.CodeOf(err).Class() != fault.Outage {
			return nil
		}
		if ctx.Err() == nil {
			w.log.Warn("cannot read the log's end, and will try again", "error", err)
		}
		if !clock.Sleep(ctx, time.Second) {
			return nil
		}
	}
}

// watchVersions reports files of the log that were hidden or replaced, until ctx ends. It does not
// stop the worker: a second version that is locked cannot be removed, and would stop it for good.
func (w *Worker) watchVersions(ctx context.Context) {
	for running := true; running; running = clock.Sleep(ctx, versionsEvery) {
		err := auditlog.CheckVersions(ctx, w.store, w.logFolder)
		if fault.CodeOf(err) == fault.LogDamaged {
			w.log.Error("the log was altered", "error", err, "hint", fault.From(err).Hint)
		} else if err != nil && ctx.Err() == nil {
			w.log.Warn("cannot look for alterations of the log", "error", err)
		}
	}
}
