package worker

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/signing"
)

const inboxPoll = 10 * time.Millisecond

// sequence moves entries from Redis to the log until ctx ends.
func (w *Worker) sequence(ctx context.Context) error {
	sequencer := audit.Sequencer{Log: w.audit, Inbox: &inbox{queue: w.queue}, Replay: w.queue.Retention(), Logger: w.log}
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
		return nil, errors.New("the config names audit.key no longer")
	}
	return s.keys.Log.Signer()
}

// flushLog gives the sequencer a moment for the last jobs, in case this worker is the only one.
func (w *Worker) flushLog(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	for {
		if waiting, err := w.queue.Pending(ctx, 1); err != nil || len(waiting) == 0 || !clock.Sleep(ctx, inboxPoll) {
			return
		}
	}
}

// inbox is the audit.Inbox in Redis.
type inbox struct {
	queue     *queue.Queue
	replaying bool // Cursor has just returned -1
}

func (in *inbox) Cursor(ctx context.Context) (int64, error) {
	cursor, err := in.queue.Cursor(ctx)
	in.replaying = cursor < 0
	return cursor, err
}

func (in *inbox) Pending(ctx context.Context, limit int) ([]audit.Entry, error) {
	lines, err := in.queue.Pending(ctx, limit)
	if len(lines) == 0 {
		clock.Sleep(ctx, inboxPoll)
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

// recall finds the entry of a job whose output is older than Redis's memory, so that it is not
// logged twice. It goes on while entries name other open jobs, which saves those the search.
func (w *Worker) recall(ctx context.Context, claim *queue.Claim, outcome string, written time.Time) error {
	w.recalling.Lock()
	defer w.recalling.Unlock()
	if logged, err := claim.HasLogged(ctx, outcome); logged || err != nil {
		return err
	}
	const page, skew = 1000, 15 * time.Minute // S3 refuses clocks that differ by more
	var entries []audit.Entry
	found := false
	for entry, err := range w.audit.Since(ctx, written.Add(-skew)) {
		if err != nil {
			return err
		}
		found = found || entry.Job == claim.ID && outcomeOf(entry) == outcome
		entries = append(entries, entry)
		if len(entries) < page {
			continue
		}
		if found {
			if open, err := w.queue.Recall(ctx, marksOf(entries)); err != nil || open == 0 {
				return err
			}
		}
		entries = entries[:0]
	}
	_, err := w.queue.Recall(ctx, marksOf(entries))
	return err
}
