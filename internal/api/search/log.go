package search

import (
	"context"
	"iter"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/tasks"
)

const (
	window     = 1000 // entries that a search by time reads at once
	maxEntries = maxReads * window

	// logDelay is how long after its time a search by time still expects an entry to reach the log.
	logDelay = time.Minute
)

// Get returns a job by its id: from Redis or, if Redis has forgotten it, from its newest entry in
// the log. It fails with fault.NotFound if neither has it.
func (f *Finder) Get(ctx context.Context, id string) (tasks.Result, error) {
	result, missing := f.client.Get(ctx, id)
	if fault.CodeOf(missing) != fault.NotFound {
		return result, missing
	}
	logged, found, err := f.newestEnd(ctx, id, isJob)
	if err != nil || found {
		return logged, err
	}
	return result, missing
}

// LastWithOutput returns a job as it was at the newest of its ends in the log that has an output.
func (f *Finder) LastWithOutput(ctx context.Context, id string) (result tasks.Result, found bool, err error) {
	return f.newestEnd(ctx, id, func(e audit.Entry) bool { return isJob(e) && e.Output != "" })
}

func (f *Finder) newestEnd(ctx context.Context, id string, wanted func(audit.Entry) bool) (result tasks.Result, found bool, err error) {
	for e, err := range f.log.FindBefore(ctx, audit.ByJob(id), math.MaxInt64) {
		if err != nil {
			return tasks.Result{}, false, err
		}
		if wanted(e) {
			return resultOf(e), true, nil
		}
	}
	return tasks.Result{}, false, nil
}

// isJob tells the end of a job from an event in a key's life.
func isJob(e audit.Entry) bool { return e.Outcome != "" }

// resultOf returns what an entry says of its job.
func resultOf(e audit.Entry) tasks.Result {
	r := tasks.Result{
		ID: e.Job, State: tasks.State(e.Outcome), Operation: tasks.Operation(e.Kind), Tenant: e.Tenant, Reference: e.Reference,
		Source: e.Source, InputSHA256: e.InputSHA256, Output: e.Output, OutputSHA256: e.OutputSHA256, OutputVersion: e.Details["output_version"],
		Format: e.Format, Level: e.Level, KeyID: e.KeyID, Verdict: e.Verdict,
		AuditIndex: &e.Index, Updated: e.Time, FromLog: true, Reused: e.Details["reuses"] != "",
	}
	r.Job = tasks.Job{
		Operation: r.Operation, Tenant: e.Tenant, Reference: e.Reference, Source: e.Source, SourceVersion: e.SourceVersion,
		Profile: e.Profile, Requester: e.Requester, Batch: e.Batch,
	}
	_ = plan.SetOptions(&r.Job, e.Details) // a worker wrote them from a job's own fields
	if r.State != tasks.Succeeded {
		r.Error = fault.New(fault.Code(e.ErrorCode), "%s: the audit log keeps only the code of this failure", e.Source).
			WithHint("submit it again to see the cause in full")
	}
	return r
}

// readLog adds the jobs of the entries before an index.
func (s *search) readLog(ctx context.Context, before int64) error {
	var found []audit.Entry
	flush := func() error {
		results, err := inParallel(ctx, found, func(ctx context.Context, e audit.Entry) (*tasks.Result, error) { return s.jobOf(ctx, e, before) })
		if err != nil {
			return err
		}
		for _, r := range results {
			if r != nil {
				s.show(*r)
			}
		}
		found = found[:0]
		return nil
	}
	read := 0
	for e, err := range s.entries(ctx, before) {
		if err != nil {
			return err
		}
		if s.room() == 0 || read == maxEntries {
			s.page.Next = inLog + strconv.FormatInt(e.Index+1, 10)
			break
		}
		read++
		if s.matches(e) {
			found = append(found, e)
		}
		if len(found) == s.room() {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	return flush()
}

// matches tests what an entry can say of the query by itself.
func (q Query) matches(e audit.Entry) bool {
	hasDigest := q.SHA256 == "" || strings.EqualFold(q.SHA256, e.InputSHA256) || strings.EqualFold(q.SHA256, e.OutputSHA256)
	return isJob(e) && q.Has(e.Tenant) && hasDigest && q.spans(e.Time) && (q.Batch == "" || q.Batch == e.Batch)
}

// jobOf returns an entry's job in its current state, or nil if an earlier page has shown it. Earlier
// pages have read the entries from index shownFrom on.
func (s *search) jobOf(ctx context.Context, e audit.Entry, shownFrom int64) (*tasks.Result, error) {
	if shownFrom != math.MaxInt64 {
		for other, err := range s.log.FindBefore(ctx, audit.ByJob(e.Job), math.MaxInt64) {
			if err != nil {
				return nil, err
			}
			if other.Index < shownFrom {
				break
			}
			if s.matches(other) {
				return nil, nil
			}
		}
	}
	r, err := s.remembered(ctx, e.Job)
	switch {
	case err != nil:
		return nil, err
	case r == nil:
		return new(resultOf(e)), nil
	case s.Cursor != "" && s.redisShows(*r):
		return nil, nil
	}
	return r, nil
}

// redisShows reports whether the search's first phase, which reads Redis, lists this job.
func (s *search) redisShows(r tasks.Result) bool {
	if _, hasKey := s.key(); hasKey {
		return s.SHA256 == "" && r.AuditIndex == nil && s.spans(r.Updated) && (s.Batch == "" || s.Batch == r.Job.Batch)
	}
	return s.Batch == "" && s.spans(r.Updated)
}

// entries yields those before an index that may match the query, newest first.
func (s *search) entries(ctx context.Context, before int64) iter.Seq2[audit.Entry, error] {
	key, hasKey := s.key()
	if !hasKey && s.Batch != "" {
		key, hasKey = audit.ByBatch(s.Batch), true
	}
	return func(yield func(audit.Entry, error) bool) {
		if !hasKey {
			if err := s.walkBack(ctx, before, func(e audit.Entry) bool { return yield(e, nil) }); err != nil {
				yield(audit.Entry{}, err)
			}
			return
		}
		for e, err := range s.log.FindBefore(ctx, key, before) {
			// Other tenants' entries are dropped here, or a cursor would give away that they exist.
			if (err != nil || s.Has(e.Tenant)) && !yield(e, err) {
				return
			}
		}
	}
}

// walkBack visits the entries of the query's span that are older than what Redis has listed.
func (s *search) walkBack(ctx context.Context, before int64, visit func(audit.Entry) bool) error {
	until, err := s.queue.RemembersSince(ctx)
	if err != nil || s.Since.After(until) {
		return err
	}
	if !s.Until.IsZero() && s.Until.Before(until) {
		until = s.Until
	}
	first, err := s.firstSince(ctx, s.Since)
	if err != nil {
		return err
	}
	end, err := s.firstSince(ctx, until.Add(logDelay))
	if err != nil {
		return err
	}
	for end = min(end, before); end > first; end -= window {
		var entries []audit.Entry
		for e, err := range s.log.Entries(ctx, max(first, end-window)) {
			if err != nil {
				return err
			}
			if e.Index >= end {
				break
			}
			entries = append(entries, e)
		}
		for _, e := range slices.Backward(entries) {
			if !visit(e) {
				return nil
			}
		}
	}
	return nil
}

// firstSince returns the index of the first entry since a time, or the log's size if there is none.
func (f *Finder) firstSince(ctx context.Context, t time.Time) (int64, error) {
	for e, err := range f.log.Since(ctx, t) {
		return e.Index, err
	}
	head, err := f.log.Head(ctx)
	return head.Entries, err
}
