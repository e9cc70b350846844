package api

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/telemetry"
)

// Schedule is one of the config's schedules, with its status.
type Schedule struct {
	Name      string `json:"name"`
	Tenant    string `json:"tenant,omitempty"`
	Cron      string `json:"cron"`
	Zone      string `json:"zone,omitempty"`
	Operation string `json:"operation"`
	Source    string `json:"source"`
	To        string `json:"to"`

	NextRun     time.Time              `json:"next_run,omitzero" doc:"Absent if no worker has reported on the schedule in the last ten minutes."`
	Running     []string               `json:"running,omitempty" doc:"The batches of the runs that have not ended."`
	LastRun     *telemetry.ScheduleRun `json:"last_run,omitempty" doc:"The one that ended last."`
	LastSuccess time.Time              `json:"last_success,omitzero" doc:"When a run last ended with no failed job."`
	Overdue     bool                   `json:"overdue,omitempty" doc:"Two ticks have passed without a success."`
}

// Schedules lists schedules by name.
type Schedules struct {
	Schedules []Schedule `json:"schedules" nullable:"false"`
}

// Archive is what the last run over a prefix found.
type Archive struct {
	Source      string           `json:"source"`
	Destination string           `json:"destination"`
	Tenant      string           `json:"tenant,omitempty"`
	Job         string           `json:"job,omitempty"`
	LastRun     time.Time        `json:"last_run"`
	Counts      map[string]int64 `json:"counts" doc:"Objects by what became of them, as in the job's result."`
	RenewalDue  time.Time        `json:"renewal_due,omitzero" doc:"When the first record is due for renewal, which a run from then on does."`
	Schedule    string           `json:"schedule,omitempty" doc:"The schedule that runs it, if one does."`
	NextRun     time.Time        `json:"next_run,omitzero"`
}

// Archives lists the prefixes that were archived in the last 35 days.
type Archives struct {
	Archives []Archive `json:"archives" nullable:"false"`
}

func (s *Server) routeRuns() {
	handle(s, route(http.MethodGet, "/v1/schedules", "listSchedules", config.ScopeRead, "See each schedule's last and next run"), s.listSchedules)
	handle(s, route(http.MethodGet, "/v1/archives", "listArchives", config.ScopeRead, "See each archive's last run, and its first renewal"), s.listArchives)
}

func (s *Server) listSchedules(ctx context.Context, c *caller, in *Among) (*reply[Schedules], error) {
	scope, err := c.among(*in)
	if err != nil {
		return nil, err
	}
	reports, err := queue.Reports[telemetry.ScheduleStatus](ctx, s.queue, telemetry.ScheduleReports)
	schedules := []Schedule{}
	for _, name := range slices.Sorted(maps.Keys(c.config.Schedules)) {
		settings := c.config.Schedules[name]
		if !scope.Has(settings.Tenant) {
			continue
		}
		status, reported := reports[name]
		schedules = append(schedules, Schedule{
			Name: name, Tenant: settings.Tenant, Cron: settings.Cron, Zone: settings.Zone,
			Operation: settings.Operation, Source: settings.Source, To: settings.To,
			NextRun: status.Next, Running: status.Running, LastRun: status.LastRun, LastSuccess: status.LastSuccess,
			Overdue: reported && time.Now().After(status.Deadline),
		})
	}
	return &reply[Schedules]{Schedules{schedules}}, err
}

func (s *Server) listArchives(ctx context.Context, c *caller, in *Among) (*reply[Archives], error) {
	scope, err := c.among(*in)
	if err != nil {
		return nil, err
	}
	schedules, err := s.listSchedules(ctx, c, in)
	if err != nil {
		return nil, err
	}
	reports, err := queue.Reports[telemetry.ArchiveStatus](ctx, s.queue, telemetry.ArchiveReports)
	archives := []Archive{}
	for _, source := range slices.Sorted(maps.Keys(reports)) {
		status := reports[source]
		if !scope.Has(status.Tenant) {
			continue
		}
		archive := Archive{
			Source: source, Destination: status.Destination, Tenant: status.Tenant, Job: status.Job,
			LastRun: status.Ended, Counts: status.Counts, RenewalDue: status.RenewalDue,
		}
		for _, schedule := range schedules.Body.Schedules {
			folder, err := config.Folder(schedule.Source)
			if err == nil && schedule.Operation == "archive" && folder.String() == source {
				archive.Schedule, archive.NextRun = schedule.Name, schedule.NextRun
			}
		}
		archives = append(archives, archive)
	}
	return &reply[Archives]{Archives{archives}}, err
}
