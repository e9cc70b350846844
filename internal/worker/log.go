package worker

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/signing"
)

const (
	flushPoll = 10 * time.Millisecond

	// replayTail is how much of the log an empty Redis is told of. That covers the entries that were
	// under way when it was lost. Older ones are looked up by the jobs that need them: see recall.
	replayTail = time.Minute
)

// sequence moves entries from Redis to the log until ctx ends.
func (w *Worker) sequence(ctx context.Context) error {
	if err := w.checkLogEnd(ctx); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer stop()
	watcher.Go(func() { w.watchVersions(ctx) })

	sequencer := audit.Sequencer{
		Log: w.audit, Inbox: &inbox{queue: w.queue, drained: w.drained}, Replay: w.queue.Retention(), ReplayTail: replayTail, Index: true, Logger: w.log,
	}
	s := w.hold()
	if s.keys.Log != nil {
		sequencer.Notary = &audit.Notary{
			Origin: s.config.Audit.Origin, Timestamper: s.timestamper, AnchorInterval: s.config.Audit.AnchorEvery, Signer: w.logSigner,
		}
	}
	s.release()
	return sequencer.Run(ctx)
}

func (w *Worker) logSigner(context.Context) (*signing.Signer, error) {
	s := w.hold()
	defer s.release()
	if s.keys.Log == nil {
		return nil, errors.New("audit.key was removed from the config")
	}
	return s.keys.Log.Signer()
}

// flushLog gives the sequencer a moment for the last jobs, in case this worker is the only one.
func (w *Worker) flushLog(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	for {
		waiting, err := w.queue.Pending(ctx, 1)
		if err != nil || len(waiting) == 0 {
			return
		}
		if !clock.Sleep(ctx, flushPoll) {
			return
		}
	}
}

// inbox is the audit.Inbox in Redis.
type inbox struct {
	queue     *queue.Queue
	drained   chan struct{}
	replaying bool // Cursor has just returned -1
}

// Drained tells the sequencer when this worker has ended its last job.
func (in *inbox) Drained() <-chan struct{} { return in.drained }

func (in *inbox) Cursor(ctx context.Context) (int64, error) {
	cursor, err := in.queue.Cursor(ctx)
	in.replaying = cursor < 0
	return cursor, err
}

func (in *inbox) Pending(ctx context.Context, limit int) ([]audit.Entry, error) {
	select {
	case <-in.drained: // the entries of that signal are about to be read
	default:
	}
	lines, err := in.queue.Pending(ctx, limit)
	if len(lines) == 0 {
		in.queue.AwaitEntries(ctx)
		return nil, err
	}
	entries := make([]audit.Entry, len(lines))
	for i, line := range lines {
		if err := json.Unmarshal(line, &entries[i]); err != nil {
			return nil, err
		}
	}
	return entries, nil
}

func (in *inbox) Settle(ctx context.Context, entries []audit.Entry) error {
	var first int64
	if len(entries) > 0 {
		first = entries[0].Index
	}
	replaying := in.replaying
	in.replaying = false
	return in.queue.Settle(ctx, first, first+int64(len(entries)), replaying, marksOf(entries))
}

func marksOf(entries []audit.Entry) []queue.Mark {
	marks := make([]queue.Mark, len(entries))
	for i, e := range entries {
		marks[i] = queue.Mark{ID: e.Job, Outcome: outcomeOf(e), Index: e.Index}
	}
	return marks
}
