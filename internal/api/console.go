package api

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api/console"
	"github.com/signmill/signmill/internal/api/search"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/tasks"
)

const (
	chartPeriods = 60
	overviewRows = 6
)

// Among names the tenants that a request is about.
type Among struct {
	Tenant string `query:"tenant" maxLength:"64" doc:"For an operator's token only, which otherwise sees all tenants together."`
}

// among returns the tenants that the caller may see, or the one of them that it names.
func (c *caller) among(a Among) (search.Scope, error) {
	if a.Tenant == queue.AllTenants {
		a.Tenant = ""
	}
	tenant, err := c.as(a.Tenant)
	if err != nil {
		return search.Scope{}, err
	}
	if tenant == "" {
		return search.Scope{Tenants: c.config.TenantNames(), All: true}, nil
	}
	return search.Scope{Tenants: []string{tenant}}, nil
}

// Viewer is what a token may do.
type Viewer struct {
	Name     string   `json:"name"`
	Tenant   string   `json:"tenant,omitempty"`
	Scopes   []string `json:"scopes"`
	Profiles []string `json:"profiles,omitempty" doc:"Those that its own jobs may name."`
	Tenants  []string `json:"tenants,omitempty" doc:"Those that an operator may name."`
}

// JobSummary is a job without its report.
type JobSummary struct{ tasks.Result }

func summaryOf(result tasks.Result) JobSummary {
	result.Report = nil
	return JobSummary{result}
}

// Overview is what is running, and what has happened lately.
type Overview struct {
	Viewer  Viewer              `json:"viewer"`
	Periods []queue.Period      `json:"periods" doc:"Equal parts of the span, of which the last is under way."`
	Open    int64               `json:"open"`
	Oldest  float64             `json:"oldest_seconds" doc:"How long the oldest open job has waited."`
	Waiting *fault.Error        `json:"waiting,omitempty" doc:"Why a long-open job was last requeued."`
	Failed  int64               `json:"failed" doc:"Jobs that Redis still knows, and that have failed and are not dismissed."`
	Paused  []queue.Paused      `json:"paused,omitempty" doc:"The pauses that hold these tenants' jobs."`
	Batches []tasks.BatchStatus `json:"batches,omitempty" doc:"The newest, with the open ones first."`
	Jobs    []JobSummary        `json:"jobs,omitempty" doc:"Those that ended last."`
}

func (s *Server) routeConsole() {
	console.Route(s.mux)
	handle(s, route(http.MethodGet, "/v1/overview", "getOverview", config.ScopeRead, "See throughput, queue depth, and the newest batches and jobs"), s.getOverview)
	handle(s, route(http.MethodGet, "/v1/workers", "listWorkers", config.ScopeOperate, "List the living workers, with their tokens and keys"), s.listWorkers)
	handle(s, route(http.MethodGet, "/v1/log", "getLog", config.ScopeOperate, "See the audit log's head and last anchor"), s.getLog)
}

func (c *caller) viewer() Viewer {
	v := Viewer{Name: c.name, Tenant: c.tenant, Scopes: c.scopes}
	if tenant := c.config.Tenants[c.tenant]; tenant != nil {
		v.Profiles = tenant.Profiles
	} else if c.tenant == "" {
		v.Tenants = slices.Sorted(maps.Keys(c.config.Tenants))
		v.Profiles = slices.DeleteFunc(slices.Sorted(maps.Keys(c.config.Profiles)), func(name string) bool { return c.config.Profiles[name].Tenant != "" })
	}
	return v
}

func (s *Server) getOverview(ctx context.Context, c *caller, in *struct {
	Among
	Span string `query:"span" enum:"5m,1h,24h" default:"1h"`
}) (*reply[Overview], error) {
	scope, err := c.among(in.Among)
	if err != nil {
		return nil, err
	}
	o := Overview{Viewer: c.viewer()}
	for _, tenant := range scope.Tenants {
		if err := s.addQueue(ctx, &o, tenant); err != nil {
			return nil, err
		}
		page, err := s.batchPage(ctx, []string{tenant}, time.Time{}, 2*overviewRows)
		if err != nil {
			return nil, err
		}
		o.Batches = append(o.Batches, page.Batches...)
	}
	rank := map[bool]int{false: 0, true: 1}
	slices.SortFunc(o.Batches, func(a, b tasks.BatchStatus) int {
		return cmp.Or(rank[a.Done]-rank[b.Done], b.Created.Compare(a.Created))
	})
	o.Batches = o.Batches[:min(len(o.Batches), overviewRows)]
	ended := []tasks.State{tasks.Succeeded, tasks.Failed, tasks.Cancelled}
	newest, _, err := s.client.List(ctx, tasks.Query{Tenants: scope.Tenants, States: ended, Limit: overviewRows, Newest: true})
	if err != nil {
		return nil, err
	}
	for _, result := range newest {
		o.Jobs = append(o.Jobs, summaryOf(result))
	}
	o.Paused, err = s.pausesOf(ctx, c, scope)
	if err != nil {
		return nil, err
	}
	span, _ := time.ParseDuration(in.Span)
	o.Periods, err = s.queue.History(ctx, scope.Tenants, span/chartPeriods, chartPeriods)
	return &reply[Overview]{o}, err
}

func (s *Server) addQueue(ctx context.Context, o *Overview, tenant string) error {
	open, err := s.queue.SampleDepth(ctx, tenant) // workers sample it too, but there may be none
	if err != nil {
		return err
	}
	counts, err := s.queue.Count(ctx, queue.OfTenant(tenant))
	if err != nil {
		return err
	}
	o.Open += open.Size
	o.Oldest = max(o.Oldest, open.Age.Seconds())
	o.Failed += counts.Failed
	oldest, _, err := s.client.List(ctx, tasks.Query{Tenant: tenant, States: []tasks.State{tasks.Queued}, Limit: 1})
	for _, job := range oldest {
		o.Waiting = cmp.Or(o.Waiting, job.Waiting)
	}
	return err
}
