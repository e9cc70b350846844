package telemetry

import (
	"context"
	"time"

	"github.com/signmill/signmill/internal/queue"
)

// The kinds of queue report that hold a [ScheduleStatus] by its name, and an [ArchiveStatus] by its source.
const (
	ScheduleReports = "schedules"
	ArchiveReports  = "archives"
)

// ScheduleStatus is a schedule's progress. A run succeeds if all of its jobs do.
type ScheduleStatus struct {
	LastSuccess time.Time    `json:"last_success,omitzero"`
	LastFailed  bool         `json:"last_failed,omitempty"` // the run that ended last did not succeed
	Deadline    time.Time    `json:"deadline"`              // by when a run should have succeeded again
	Since       time.Time    `json:"since"`                 // takes the place of LastSuccess until there is one
	Running     []string     `json:"running,omitempty"`     // batches that have not ended, the oldest first
	Next        time.Time    `json:"next,omitzero"`
	LastRun     *ScheduleRun `json:"last_run,omitempty"` // that has ended
}

// ScheduleRun is a run that has ended, with the counts of its batch.
type ScheduleRun struct {
	Batch     string    `json:"batch"`
	Started   time.Time `json:"started"`
	Ended     time.Time `json:"ended"`
	Succeeded int64     `json:"succeeded"`
	Failed    int64     `json:"failed"`
	Cancelled int64     `json:"cancelled"`
}

// ArchiveStatus is what the last run over a source found.
type ArchiveStatus struct {
	Destination string           `json:"destination"`
	Ended       time.Time        `json:"ended"`
	Counts      map[string]int64 `json:"counts"`
	Job         string           `json:"job,omitempty"`
	Tenant      string           `json:"tenant,omitempty"`
	RenewalDue  time.Time        `json:"renewal_due,omitzero"` // of the first record that will need one
}

// WebhookReports is the kind of the reports that hold a [Delivery]. [WebhookName] names them.
const WebhookReports = "webhooks"

// WebhookName names the report on one of a tenant's endpoints.
func WebhookName(tenant, endpoint string) string { return tenant + "/" + endpoint }

// Delivery is an attempt to deliver a webhook.
type Delivery struct {
	Time      time.Time `json:"time"`
	Type      string    `json:"type" example:"job.succeeded"`
	ID        string    `json:"id" doc:"Of the job or batch."`
	Delivered bool      `json:"delivered"`
	Status    int       `json:"status,omitempty" doc:"The endpoint's HTTP status, if it answered."`
	Error     string    `json:"error,omitempty"`
}

// readRuns exports the status of schedules and archives.
func readRuns(ctx context.Context, q *queue.Queue, set setter) error {
	schedules, err := queue.Reports[ScheduleStatus](ctx, q, ScheduleReports)
	if err != nil {
		return err
	}
	for name, s := range schedules {
		set("signmill_schedule_last_success_timestamp_seconds", "When a run of the schedule last ended with no failed job; 0 if none has.",
			float64(max(s.LastSuccess.Unix(), 0)), "schedule", name)
		set("signmill_schedule_deadline_timestamp_seconds", "The second tick after that, by when another run should have succeeded.",
			float64(s.Deadline.Unix()), "schedule", name)
		set("signmill_schedule_failing", "Whether the run that ended last had a job that did not succeed.", truth(s.LastFailed), "schedule", name)
	}
	archives, err := queue.Reports[ArchiveStatus](ctx, q, ArchiveReports)
	if err != nil {
		return err
	}
	for source, a := range archives {
		set("signmill_archive_changed_objects", "Archived objects that the last run found changed.", float64(a.Counts["changed"]), "source", source)
		set("signmill_archive_missing_objects", "Archived objects that the last run found missing.", float64(a.Counts["missing"]), "source", source)
	}
	return nil
}
