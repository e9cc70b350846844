package api

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api/search"
	"github.com/signmill/signmill/tasks"
)

const historyEntries = 100

// Paging holds the filters and cursor of a listing of jobs.
type Paging struct {
	State     []string `query:"state" minItems:"1" enum:"queued,running,succeeded,failed,cancelled"`
	Operation string   `query:"operation" enum:"sign,verify,extend,chain,archive"`
	Code      string   `query:"code" maxLength:"64" doc:"Only jobs that failed with this code."`
	Cursor    string   `query:"cursor" maxLength:"300" doc:"The previous page's next field."`
	Limit     int      `query:"limit" minimum:"1" maximum:"1000" default:"100"`
}

func (p Paging) query() search.Query {
	q := search.Query{Operation: tasks.Operation(p.Operation), Code: fault.Code(p.Code), Cursor: p.Cursor, Limit: p.Limit}
	for _, state := range p.State {
		q.States = append(q.States, tasks.State(state))
	}
	return q
}

// JobPage is one page of jobs.
type JobPage struct {
	Jobs []tasks.Result `json:"jobs" nullable:"false"`
	Next string         `json:"next,omitempty" doc:"Absent after the last page. A filtered page may be short and not the last."`
}

// Searching holds the conditions that make a listing search the audit log as well as Redis.
type Searching struct {
	Reference string    `query:"reference" maxLength:"200" doc:"The whole reference, as it was given."`
	Name      string    `query:"name" maxLength:"1100" doc:"The source's whole file name, in any case."`
	SHA256    string    `query:"sha256" pattern:"^[0-9a-fA-F]{64}$" doc:"Of an ended job's input or output."`
	Batch     string    `query:"batch" maxLength:"64"`
	Since     time.Time `query:"since" doc:"Only jobs that were queued or ended at this time or later."`
	Until     time.Time `query:"until" doc:"Only those before this time."`
}

func (s *Server) listJobs(ctx context.Context, c *caller, in *struct {
	Tenant    string `query:"tenant" maxLength:"64" doc:"For an operator's token only; * for all. By default a search has all, and a plain listing the operator's own jobs."`
	Dismissed string `query:"dismissed" enum:"true,false" doc:"Only the failures that are dismissed, or none of them."`
	Searching
	Paging
}) (*reply[JobPage], error) {
	q := in.query()
	q.Reference, q.Name, q.SHA256, q.Batch = in.Reference, in.Name, in.SHA256, in.Batch
	q.Since, q.Until = in.Since, in.Until
	if in.Dismissed != "" {
		q.Dismissed = new(in.Dismissed == "true")
	}
	var err error
	if q.IsSearch() {
		q.Scope, err = c.among(Among{in.Tenant})
	} else {
		q.Scope, err = c.listed(in.Tenant)
	}
	if err != nil {
		return nil, err
	}
	page, err := s.finder.Find(ctx, q)
	return &reply[JobPage]{JobPage(page)}, err
}

// listed is [caller.among] for a plain listing, in which an operator who names no tenant gets its own work.
func (c *caller) listed(tenant string) (search.Scope, error) {
	if tenant == "" {
		return search.Scope{Tenants: []string{c.tenant}}, nil
	}
	return c.among(Among{tenant})
}

func (s *Server) listBatchJobs(ctx context.Context, c *caller, in *struct {
	ByID
	Paging
}) (*reply[JobPage], error) {
	if _, err := s.findBatch(ctx, c, in.ID); err != nil {
		return nil, err
	}
	q := in.query()
	q.Batch, q.All = in.ID, true // whoever sees a batch sees all its jobs
	page, err := s.finder.OldestFirst(ctx, q)
	return &reply[JobPage]{JobPage(page)}, err
}

// BatchPage is one page of batches.
type BatchPage struct {
	Batches []tasks.BatchStatus `json:"batches" nullable:"false"`
	Next    string              `json:"next,omitempty" doc:"Absent after the last page."`
}

func (s *Server) listBatches(ctx context.Context, c *caller, in *struct {
	Tenant string    `query:"tenant" maxLength:"64" doc:"For an operator's token only; * for all."`
	Cursor time.Time `query:"cursor" doc:"The previous page's next field."`
	Limit  int       `query:"limit" minimum:"1" maximum:"200" default:"50"`
}) (*reply[BatchPage], error) {
	scope, err := c.listed(in.Tenant)
	if err != nil {
		return nil, err
	}
	page, err := s.batchPage(ctx, scope.Tenants, in.Cursor, in.Limit)
	return &reply[BatchPage]{page}, err
}

func (s *Server) batchPage(ctx context.Context, tenants []string, before time.Time, limit int) (page BatchPage, err error) {
	var next time.Time
	page.Batches, next, err = s.finder.Batches(ctx, tenants, before, limit)
	if !next.IsZero() {
		page.Next = next.Format(time.RFC3339Nano)
	}
	return page, err
}

// JobHistory is a job with how it came about.
type JobHistory struct {
	Job       tasks.Result  `json:"job"`
	Requester string        `json:"requester,omitempty" doc:"Who submitted it last."`
	Profile   string        `json:"profile,omitempty"`
	Attempts  int           `json:"attempts,omitempty" doc:"Since it was last submitted or retried."`
	Batches   []string      `json:"batches,omitempty" doc:"Those that it has been in, the latest first."`
	Entries   []audit.Entry `json:"entries" nullable:"false" doc:"Its newest 100 ends in the audit log, oldest first. If it reused another job's output, that job's entry is among them."`
}

func (s *Server) getHistory(ctx context.Context, c *caller, in *ByID) (*reply[JobHistory], error) {
	job, err := s.findAnywhere(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	h := JobHistory{Job: job, Requester: job.Job.Requester, Profile: job.Job.Profile}
	record, err := s.queue.Get(ctx, in.ID)
	if err != nil && fault.CodeOf(err) != fault.NotFound {
		return nil, err
	}
	h.Attempts, h.Batches = record.Starts, record.Batches
	h.Entries, err = s.entriesOf(ctx, job)
	for _, e := range slices.Backward(h.Entries) {
		h.Profile = cmp.Or(h.Profile, e.Profile)
		if e.Job == job.ID && e.Batch != "" && !slices.Contains(h.Batches, e.Batch) {
			h.Batches = append(h.Batches, e.Batch)
		}
	}
	return &reply[JobHistory]{h}, err
}

func (s *Server) entriesOf(ctx context.Context, job tasks.Result) ([]audit.Entry, error) {
	entries := []audit.Entry{}
	for e, err := range s.audit.FindBefore(ctx, audit.ByJob(job.ID), math.MaxInt64) {
		if err != nil {
			return nil, err
		}
		entries = append(entries, e)
		if len(entries) == historyEntries {
			break
		}
	}
	if job.AuditIndex != nil && !slices.ContainsFunc(entries, func(e audit.Entry) bool { return e.Index == *job.AuditIndex }) {
		e, err := s.entryAt(ctx, *job.AuditIndex)
		if err != nil {
			return nil, err
		}
		entries = append(entries, e)
	}
	slices.SortFunc(entries, func(a, b audit.Entry) int { return cmp.Compare(a.Index, b.Index) })
	return entries, nil
}

func (s *Server) entryAt(ctx context.Context, index int64) (audit.Entry, error) {
	for e, err := range s.audit.Entries(ctx, index) {
		return e, err
	}
	return audit.Entry{}, fault.New(fault.LogDamaged, "the log has no entry %d, though Redis names it", index)
}
