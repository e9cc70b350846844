package api

import (
	"cmp"
	"context"
	"net/http"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/tasks"
)

const (
	failuresRead  = 1000 // the newest of each tenant, for grouping
	causeExamples = 5
	failuresChunk = 250
)

// Cause is the failures that have one code.
type Cause struct {
	Code  fault.Code   `json:"code"`
	Count int          `json:"count"`
	Jobs  []JobSummary `json:"jobs" doc:"The newest few. GET /v1/jobs with code and dismissed=false has them all."`
}

// Failures groups each tenant's newest 1,000 failed jobs that are not dismissed.
type Failures struct {
	Causes []Cause `json:"causes" nullable:"false" doc:"The commonest first."`
	Total  int64   `json:"total" doc:"All that are not dismissed, which may be more than the causes count."`
}

// Retried counts the jobs that were queued again.
type Retried struct {
	Jobs int `json:"jobs"`
}

// Dismissed counts the jobs that were taken off the list of failures.
type Dismissed struct {
	Jobs int `json:"jobs"`
}

// OfCause selects failures.
type OfCause struct {
	Among
	Code fault.Code `query:"code" maxLength:"64" doc:"Only those that failed with this code."`
}

func (s *Server) routeFailures() {
	handle(s, route(http.MethodGet, "/v1/failures", "listFailures", config.ScopeRead, "Group failed jobs by cause"), s.listFailures)
	handle(s, route(http.MethodPost, "/v1/failures/retry", "retryFailures", config.ScopeManage, "Run those failed jobs again"), s.retryFailures)
	handle(s, route(http.MethodPost, "/v1/failures/dismiss", "dismissFailures", config.ScopeManage, "Take those failed jobs off the list"), s.dismissFailures)
}

func failuresOf(tenant string, limit int) tasks.Query {
	return tasks.Query{Tenant: tenant, States: []tasks.State{tasks.Failed}, NotDismissed: true, Limit: limit, Newest: true}
}

func (s *Server) listFailures(ctx context.Context, c *caller, in *Among) (*reply[Failures], error) {
	scope, err := c.among(*in)
	if err != nil {
		return nil, err
	}
	failures := Failures{Causes: []Cause{}}
	byCode := map[fault.Code][]JobSummary{}
	for _, tenant := range scope.Tenants {
		jobs, _, err := s.client.List(ctx, failuresOf(tenant, failuresRead))
		if err != nil {
			return nil, err
		}
		for _, job := range jobs {
			if job.Error != nil {
				byCode[job.Error.Code] = append(byCode[job.Error.Code], summaryOf(job))
			}
		}
		counts, err := s.queue.Count(ctx, queue.OfTenant(tenant))
		if err != nil {
			return nil, err
		}
		failures.Total += counts.Failed
	}
	for code, jobs := range byCode {
		slices.SortFunc(jobs, func(a, b JobSummary) int { return b.Updated.Compare(a.Updated) })
		failures.Causes = append(failures.Causes, Cause{code, len(jobs), jobs[:min(len(jobs), causeExamples)]})
	}
	slices.SortFunc(failures.Causes, func(a, b Cause) int { return cmp.Or(b.Count-a.Count, cmp.Compare(a.Code, b.Code)) })
	return &reply[Failures]{failures}, nil
}

// eachTenantsFailures calls act with the ids of all of a tenant's failures that a request selects.
func (s *Server) eachTenantsFailures(ctx context.Context, c *caller, in *OfCause, act func(tenant string, ids []string) error) error {
	scope, err := c.among(in.Among)
	if err != nil {
		return err
	}
	for _, tenant := range scope.Tenants {
		var ids []string
		query := failuresOf(tenant, failuresChunk)
		for more := true; more; {
			jobs, next, err := s.client.List(ctx, query)
			if err != nil {
				return err
			}
			for _, job := range jobs {
				if job.Error != nil && (in.Code == "" || in.Code == job.Error.Code) {
					ids = append(ids, job.ID)
				}
			}
			query.After = next
			more = len(jobs) == query.Limit
		}
		if len(ids) == 0 {
			continue
		}
		if err := act(tenant, ids); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) retryFailures(ctx context.Context, c *caller, in *OfCause) (*reply[Retried], error) {
	var retried Retried
	err := s.eachTenantsFailures(ctx, c, in, func(tenant string, ids []string) error {
		again := make([]queue.Submission, len(ids))
		for i, id := range ids {
			again[i].ID = id
		}
		return s.withinQuota(ctx, c, tenant, int64(len(ids)), func(int64) error {
			for part := range slices.Chunk(again, failuresChunk) {
				if err := s.queue.Submit(ctx, "", part); err != nil {
					return err
				}
				retried.Jobs += len(part)
			}
			return nil
		})
	})
	return &reply[Retried]{retried}, err
}

func (s *Server) dismissFailures(ctx context.Context, c *caller, in *OfCause) (*reply[Dismissed], error) {
	var dismissed Dismissed
	err := s.eachTenantsFailures(ctx, c, in, func(_ string, ids []string) error {
		for part := range slices.Chunk(ids, failuresChunk) {
			n, err := s.queue.Dismiss(ctx, part...)
			if err != nil {
				return err
			}
			dismissed.Jobs += n
		}
		return nil
	})
	return &reply[Dismissed]{dismissed}, err
}
