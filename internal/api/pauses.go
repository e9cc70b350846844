package api

import (
	"context"
	"net/http"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api/search"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
)

// Pauses lists the pauses that are in force.
type Pauses struct {
	Paused []queue.Paused `json:"paused" nullable:"false"`
}

// PauseTarget names what a pause holds.
type PauseTarget struct {
	Tenant string `query:"tenant" pattern:"^.{1,64}$" default:"*" doc:"By default all jobs. Resuming all leaves the pauses of single tenants."`
}

func (s *Server) routePauses() {
	handle(s, route(http.MethodGet, "/v1/pauses", "listPauses", config.ScopeRead, "See whose jobs are paused"), s.listPauses)
	pause := route(http.MethodPost, "/v1/pause", "pause", config.ScopeOperate, "Start no more jobs, of one tenant or of all")
	pause.Description = "Jobs are still accepted, and those that are running finish."
	handle(s, pause, func(ctx context.Context, c *caller, in *PauseTarget) (*reply[Pauses], error) {
		if in.Tenant != queue.AllTenants && c.config.Tenants[in.Tenant] == nil {
			return nil, fault.New(fault.NotFound, "there is no tenant %s", in.Tenant).WithHint("leave tenant out to pause all jobs")
		}
		if err := s.queue.PauseJobs(ctx, in.Tenant, c.name); err != nil {
			return nil, err
		}
		return s.listPauses(ctx, c, &Among{})
	})
	resume := route(http.MethodPost, "/v1/resume", "resume", config.ScopeOperate, "End a pause")
	handle(s, resume, func(ctx context.Context, c *caller, in *PauseTarget) (*reply[Pauses], error) {
		if err := s.queue.ResumeJobs(ctx, in.Tenant); err != nil {
			return nil, err
		}
		return s.listPauses(ctx, c, &Among{})
	})
}

func (s *Server) listPauses(ctx context.Context, c *caller, in *Among) (*reply[Pauses], error) {
	scope, err := c.among(*in)
	if err != nil {
		return nil, err
	}
	paused, err := s.pausesOf(ctx, c, scope)
	return &reply[Pauses]{Pauses{paused}}, err
}

// pausesOf returns the pauses that hold jobs in a scope. Only an operator learns who made them.
func (s *Server) pausesOf(ctx context.Context, c *caller, scope search.Scope) ([]queue.Paused, error) {
	all, err := s.queue.Pauses(ctx)
	paused := []queue.Paused{}
	for _, pause := range all {
		if c.tenant != "" {
			pause.By = ""
		}
		if scope.All || slices.ContainsFunc(scope.Tenants, pause.Covers) {
			paused = append(paused, pause)
		}
	}
	return paused, err
}
