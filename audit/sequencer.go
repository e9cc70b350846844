package audit

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
)

const (
	// commitGap is the least time between segments that are not full. It spares the store a
	// write for every job, and delays nothing on an idle system.
	commitGap = 50 * time.Millisecond

	// burst is the least number of entries in a segment that shows a batch to be under way.
	burst = 16

	minBackoff = 20 * time.Millisecond
	maxBackoff = 2 * time.Second
)

// Inbox is where entries wait for the log. An entry is settled once the inbox knows its index.
type Inbox interface {
	// Cursor returns how many of the log's entries are settled, or -1 if the inbox has lost
	// its memory or never had any.
	Cursor(ctx context.Context) (int64, error)

	// Pending returns up to limit entries that are not settled, none of them twice. If there
	// are none it waits briefly.
	Pending(ctx context.Context, limit int) ([]Entry, error)

	// Settle takes note that consecutive entries are durably in the log, and moves the cursor
	// past them. It must be safe to repeat, never move the cursor back, and fail rather than
	// move it over a gap, unless Cursor has just returned -1. With no entries it sets the
	// cursor of a new inbox to zero.
	Settle(ctx context.Context, entries []Entry) error
}

// Sequencer moves entries from an inbox to a log, each exactly once.
//
// Several may run at once without harm, though one is fastest. A segment is named for its
// first index and written create-only, so a write succeeds only if its writer has seen, and
// settled, the whole log before it.
type Sequencer struct {
	Log   *Log
	Inbox Inbox

	// Replay is how far back an inbox that has lost its memory is told of the log. The
	// default is seven days.
	Replay time.Duration

	// ReplayTail, if set, further limits that replay to this long before the log's newest entry,
	// so that new entries need not wait. It is for an inbox whose writers use [Log.Find] for the rest.
	ReplayTail time.Duration

	// Index says to keep the index for [Log.Find] up to date, beside the appends, and to build
	// it for a log that has none.
	Index bool

	Notary *Notary      // nil for a log with no checkpoints
	Logger *slog.Logger // told of failures that will be tried again; nil for the default
}

// errBehind means that another sequencer has appended, or that the inbox has gone back in time.
var errBehind = errors.New("the log and its inbox are not where this sequencer left them")

// Run works until ctx ends, and then returns nil. It waits out an outage of the storage or the
// inbox, and returns only an error that waiting cannot fix, such as a damaged log.
func (s *Sequencer) Run(ctx context.Context) error {
	r := run{Sequencer: s, logger: cmp.Or(s.Logger, slog.Default())}
	var workers sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	defer workers.Wait()
	defer cancel()
	// The notary outlasts the appends, so that it signs a segment that was being written at the stop.
	signing, stopSigning := context.WithCancel(context.WithoutCancel(ctx))
	defer stopSigning()
	if s.Notary != nil {
		if err := s.Notary.validate(); err != nil {
			return err
		}
		r.toSign = s.Notary.start(signing, &workers, s.Log, r.logger)
	}
	if s.Index {
		r.toIndex = make(latest[struct{}], 1)
		workers.Go(func() { s.Log.keepIndex(ctx, r.toIndex, r.logger) })
	}
	for {
		err := r.catchUp(ctx)
		for err == nil && ctx.Err() == nil {
			err = r.append(ctx)
		}
		switch code := fault.CodeOf(err); {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, errBehind) || code == fault.DestinationExists:
			r.logger.Debug("audit log: catching up", "reason", err)
		case code.Class() == fault.Permanent:
			return err
		default:
			r.logger.Warn("audit log: cannot append, and will try again", "error", err)
		}
		r.backoff = min(max(2*r.backoff, minBackoff), maxBackoff)
		clock.Sleep(ctx, r.backoff)
	}
}

// run is the state of one call of Run.
type run struct {
	*Sequencer
	logger  *slog.Logger
	tip     tip // everything before it is settled
	toSign  latest[tip]
	backoff time.Duration

	cutShort time.Time // see awaitMore

	toIndex   latest[struct{}]
	unindexed struct{ segments, entries int } // appended since the indexer was last woken
}

// catchUp finds the log's end and settles what the inbox has not heard of. It is the one way
// back from a crash, a write of unknown outcome, a rival and a forgetful inbox.
func (r *run) catchUp(ctx context.Context) error {
	signed, err := r.Log.last(ctx, checkpoints)
	if err != nil {
		return err
	}
	cursor, err := r.Inbox.Cursor(ctx)
	if err != nil {
		return err
	}
	from := cursor - 1
	if cursor < 0 {
		from, err = r.replayStart(ctx)
		if err != nil {
			return err
		}
	}
	var end tip
	for s, err := range r.Log.walk(ctx, from) {
		if err == nil && s.end.size > cursor {
			err = r.Inbox.Settle(ctx, s.entries)
		}
		if err != nil {
			return err
		}
		end = s.end
	}
	if err := r.checkHistory(ctx, end, cursor, signed); err != nil {
		return err
	}
	if cursor < 0 && end.size == 0 {
		if err := r.Inbox.Settle(ctx, nil); err != nil {
			return err
		}
	}
	r.advance(end)
	return nil
}

// replayStart returns the index from which an inbox that has lost its memory is told of the log.
func (r *run) replayStart(ctx context.Context) (int64, error) {
	since := time.Now().Add(-cmp.Or(r.Replay, 7*24*time.Hour))
	if r.ReplayTail > 0 {
		end, err := r.Log.end(ctx)
		if err != nil {
			return 0, err
		}
		since = later(since, end.time.Add(-r.ReplayTail))
	}
	return r.Log.before(ctx, since)
}

// checkHistory compares the log's end with all that is known of its past. Otherwise the next
// checkpoint would put the log's key to a shortened or rewritten history.
func (r *run) checkHistory(ctx context.Context, end tip, cursor, signed int64) error {
	if known := max(cursor, signed, r.tip.size); end.size < known {
		head, err := r.Log.Head(ctx) // end is empty if the log stops well short of the cursor
		if err != nil {
			return err
		}
		return fault.From(damaged(head.Entries, "entry %d is missing: the log ends there, but is known to have had %d entries", head.Entries, known)).
			WithHint("check that the config names the right bucket and prefix, or restore the missing segments; appending now would fork the log")
	}
	if err := r.Log.extends(ctx, end, r.tip.size, r.tip.root(), "what this sequencer saw"); err != nil || signed <= 0 {
		return err
	}
	c, _, err := r.Log.checkpoint(ctx, signed, nil)
	if err != nil {
		return err
	}
	return r.Log.extends(ctx, end, c.size, c.root, checkpoints.name(signed))
}

func (r *run) advance(t tip) {
	r.tip = t
	if r.toSign != nil && t.size > 0 {
		r.toSign.offer(t)
	}
}

// wakeIndexer counts a new segment, and has the index updated once that is worth a write.
func (r *run) wakeIndexer(entries int) {
	r.unindexed.segments++
	r.unindexed.entries += entries
	if r.Index && (r.unindexed.segments >= indexLag || r.unindexed.entries >= blockEntries) {
		r.unindexed.segments, r.unindexed.entries = 0, 0
		r.toIndex.offer(struct{}{})
	}
}

// append commits what is waiting as one segment.
func (r *run) append(ctx context.Context) error {
	entries, err := r.Inbox.Pending(ctx, maxEntries)
	if err != nil {
		return err
	}
	// Asked second, the cursor shows whether the inbox had forgotten anything when it answered.
	cursor, err := r.Inbox.Cursor(ctx)
	if err != nil {
		return err
	}
	if cursor != r.tip.size {
		return errBehind
	}
	if len(entries) == 0 {
		r.backoff = 0
		return nil
	}
	entries = entries[:min(len(entries), maxEntries)]
	began := time.Now()
	data, end, err := encodeSegment(r.tip, entries, began)
	if err != nil {
		return err
	}
	if err := r.writeSegment(ctx, data); err != nil {
		return err
	}
	r.advance(end)
	r.wakeIndexer(len(entries))
	if err := r.Inbox.Settle(ctx, entries); err != nil {
		return err
	}
	r.backoff = 0
	if len(entries) < maxEntries/2 {
		r.awaitMore(ctx, commitGap-time.Since(began), len(entries))
	}
	return nil
}

// drainer is an inbox that signals when its nearest writer has run out of work since Pending.
type drainer interface{ Drained() <-chan struct{} }

// awaitMore lets entries gather for the next segment. The last ones of a burst need not wait, since
// few will join them. Single entries always do, or each would get a segment of its own. And as other
// writers may be busy still, a gap is cut short only once a second.
func (r *run) awaitMore(ctx context.Context, gap time.Duration, lastCount int) {
	var drained <-chan struct{}
	if inbox, ok := r.Inbox.(drainer); ok && lastCount >= burst && time.Since(r.cutShort) >= time.Second {
		drained = inbox.Drained()
	}
	select {
	case <-time.After(gap):
	case <-drained:
		r.cutShort = time.Now()
	case <-ctx.Done():
	}
}

// writeSegment gives a write that is under way a moment to end once ctx has. If it were cut off,
// the segment might be stored with nobody left to sign it.
func (r *run) writeSegment(ctx context.Context, data []byte) error {
	const grace = time.Second
	if err := ctx.Err(); err != nil {
		return err
	}
	writing, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(grace, cancel) })
	defer stop()
	return r.Log.storage.Create(writing, segments.name(r.tip.size), data)
}
