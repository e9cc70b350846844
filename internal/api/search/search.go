// Package search finds jobs by reference, file name, document, batch or time, without a scan of all.
//
// Start with [Finder.Find]. Redis knows the jobs that are open or have ended lately, and the audit
// log knows all that have ever ended. A search asks Redis first and then the log, and shows each
// job once, in its current state.
package search

import (
	"context"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/backend"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/tasks"
)

const (
	lookups = 32 // jobs that are looked up at once

	// maxReads bounds the work for one page. A filter that few jobs pass then gives a short page
	// that is not the last.
	maxReads = 20
)

// A cursor starts with a letter for the part of the search that it is in. One of a listing in Redis has none.
const (
	inUnlogged = "u"
	inLog      = "l"
)

// Finder searches one queue and its log. It is safe for concurrent use.
type Finder struct {
	client *tasks.Client
	queue  *queue.Queue
	log    *audit.Log
}

// New returns a finder. It makes no request.
func New(conn *backend.Conn, log *audit.Log) *Finder {
	return &Finder{(*tasks.Client)(conn), conn.Queue(), log}
}

// Scope says whose jobs a search may show.
type Scope struct {
	Tenants []string
	All     bool // also those of tenants that the config no longer has
}

// Has reports whether the scope holds a tenant's jobs.
func (s Scope) Has(tenant string) bool { return s.All || slices.Contains(s.Tenants, tenant) }

// Query selects the jobs that meet all of its conditions.
type Query struct {
	Scope
	Reference, Name, SHA256, Batch string
	Since, Until                   time.Time // when the job last changed

	States    []tasks.State
	Operation tasks.Operation
	Code      fault.Code
	Dismissed *bool

	Cursor string
	Limit  int
}

// IsSearch reports whether a query goes on into the log. Any other lists what Redis has.
func (q Query) IsSearch() bool {
	return q.Reference+q.Name+q.SHA256+q.Batch != "" || !q.Since.IsZero() || !q.Until.IsZero()
}

// key returns the most selective key that the query has for a document, if it has one.
func (q Query) key() (audit.Key, bool) {
	switch {
	case q.SHA256 != "":
		return audit.ByDocument(q.SHA256), true
	case q.Reference != "":
		return audit.ByReference(q.Reference), true
	case q.Name != "":
		return audit.ByName(q.Name), true
	}
	return audit.Key{}, false
}

// fits tests a job's current state against the query. It leaves out batch, digest and time, which
// may match an older log entry of the job instead.
func (q Query) fits(r tasks.Result) bool {
	switch {
	case !q.Has(r.Tenant):
		return false
	case q.Reference != "" && q.Reference != r.Reference:
		return false
	case q.Name != "" && audit.ByName(q.Name) != audit.ByName(r.Source):
		return false
	case len(q.States) > 0 && !slices.Contains(q.States, r.State):
		return false
	case q.Operation != "" && q.Operation != r.Operation:
		return false
	case q.Code != "" && (r.Error == nil || r.Error.Code != q.Code):
		return false
	}
	return q.Dismissed == nil || *q.Dismissed == r.Dismissed
}

func (q Query) spans(t time.Time) bool {
	return !t.Before(q.Since) && (q.Until.IsZero() || t.Before(q.Until))
}

// Page is a part of what a search found.
type Page struct {
	Jobs []tasks.Result
	Next string // the cursor to go on from; empty after the last page
}

// Find returns a page of jobs, the last changed first. By reference or name, the open jobs come
// before the others, in the order of their ids.
func (f *Finder) Find(ctx context.Context, q Query) (Page, error) {
	s := f.start(q)
	err := s.run(ctx)
	return s.page, err
}

// OldestFirst is Find for a batch that Redis knows, in the order in which its jobs have ended.
func (f *Finder) OldestFirst(ctx context.Context, q Query) (Page, error) {
	s := f.start(q)
	s.oldestFirst = true
	err := s.readListing(ctx)
	return s.page, err
}

// Batches returns a page of some tenants' batches from before a time, or with none from the newest.
// next is the time to go on from, or zero after the last page.
func (f *Finder) Batches(ctx context.Context, tenants []string, before time.Time, limit int) (page []tasks.BatchStatus, next time.Time, err error) {
	ids, next, err := f.queue.Batches(ctx, tenants, before, limit)
	if err != nil {
		return nil, next, err
	}
	page, err = inParallel(ctx, ids, func(ctx context.Context, id string) (tasks.BatchStatus, error) {
		status, err := f.client.Batch(id).Status(ctx)
		if fault.CodeOf(err) == fault.NotFound { // it has just been forgotten
			return tasks.BatchStatus{}, nil
		}
		return status, err
	})
	return slices.DeleteFunc(page, func(status tasks.BatchStatus) bool { return status.ID == "" }), next, err
}

func (f *Finder) start(q Query) *search {
	return &search{Finder: f, Query: q, page: Page{Jobs: []tasks.Result{}}, shown: map[string]bool{}}
}

// search is the work on one page.
type search struct {
	*Finder
	Query
	page        Page
	shown       map[string]bool
	oldestFirst bool
}

func (s *search) show(r tasks.Result) {
	if !s.shown[r.ID] && s.fits(r) {
		s.shown[r.ID] = true
		s.page.Jobs = append(s.page.Jobs, r)
	}
}

func (s *search) room() int { return s.Limit - len(s.page.Jobs) }

func (s *search) run(ctx context.Context) (err error) {
	if text, ok := strings.CutPrefix(s.Cursor, inLog); ok && s.IsSearch() {
		before, err := strconv.ParseInt(text, 10, 64)
		if err != nil || before < 0 {
			return s.badCursor()
		}
		return s.readLog(ctx, before)
	}
	key, hasKey := s.key()
	complete := !s.IsSearch()
	switch {
	case hasKey:
		err = s.readUnlogged(ctx, key)
	case s.Batch != "":
		complete, err = s.readBatch(ctx)
	default:
		err = s.readListing(ctx)
	}
	if err != nil || complete || s.page.Next != "" {
		return err
	}
	return s.readLog(ctx, math.MaxInt64)
}

func (s *search) badCursor() error {
	return fault.New(fault.InvalidRequest, "%q is no cursor of this listing", s.Cursor)
}

// readBatch lists a batch if Redis knows it. Another tenant's batch is just like one that it does not.
func (s *search) readBatch(ctx context.Context) (known bool, err error) {
	batch, err := s.queue.Batch(ctx, s.Batch)
	if fault.CodeOf(err) == fault.NotFound || err == nil && !s.Has(batch.Tenant) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return true, s.readListing(ctx)
}

// readListing pages through the jobs of a batch or of tenants in Redis.
func (s *search) readListing(ctx context.Context) error {
	query := tasks.Query{
		Tenants: s.Tenants, Batch: s.Batch, States: s.States, Since: s.Since, Until: s.Until,
		NotDismissed: s.Dismissed != nil && !*s.Dismissed, After: s.Cursor, Newest: !s.oldestFirst,
	}
	if len(s.States) == 0 && (s.Code != "" || s.Dismissed != nil && *s.Dismissed) {
		query.States = []tasks.State{tasks.Failed}
	}
	for range maxReads {
		query.Limit = s.room()
		results, next, err := s.client.List(ctx, query)
		for _, r := range results {
			s.show(r)
		}
		if err != nil || len(results) < query.Limit {
			return err
		}
		query.After = next
		if s.room() == 0 {
			break
		}
	}
	s.page.Next = query.After
	return nil
}

// readUnlogged adds the jobs whose end is not in the log yet.
func (s *search) readUnlogged(ctx context.Context, key audit.Key) error {
	after, ok := strings.CutPrefix(s.Cursor, inUnlogged)
	if !ok && s.Cursor != "" {
		return s.badCursor()
	}
	for range maxReads {
		limit := s.room()
		ids, err := s.queue.Unlogged(ctx, s.Tenants, key.String(), after, limit)
		if err != nil {
			return err
		}
		results, err := inParallel(ctx, ids, s.remembered)
		if err != nil {
			return err
		}
		for _, r := range results {
			if r != nil && s.spans(r.Updated) && (s.Batch == "" || s.Batch == r.Job.Batch) {
				s.show(*r)
			}
		}
		if len(ids) < limit {
			return nil
		}
		after = ids[len(ids)-1]
		if s.room() == 0 {
			break
		}
	}
	s.page.Next = inUnlogged + after
	return nil
}

// remembered returns a job as Redis has it, or nil.
func (f *Finder) remembered(ctx context.Context, id string) (*tasks.Result, error) {
	r, err := f.client.Get(ctx, id)
	if fault.CodeOf(err) == fault.NotFound {
		return nil, nil
	}
	return &r, err
}

func inParallel[In, Out any](ctx context.Context, items []In, do func(context.Context, In) (Out, error)) ([]Out, error) {
	results := make([]Out, len(items))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(lookups)
	for i, item := range items {
		group.Go(func() (err error) {
			results[i], err = do(ctx, item)
			return err
		})
	}
	return results, group.Wait()
}
