package worker

import (
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/telemetry"
)

const (
	// A status is reported again and again, so that one of a removed schedule can expire.
	statusLife    = 10 * time.Minute
	statusRefresh = 10 * time.Second

	maxFollowed = 16 // unfinished runs of one schedule
)

// scheduleWatch follows one schedule's runs to their ends, for the metrics and the API.
type scheduleWatch struct {
	*Worker
	name       string
	status     telemetry.ScheduleStatus
	loaded     bool
	reported   telemetry.ScheduleStatus
	reportedAt time.Time
}

// successKey names the schedule's last success in the stored state, where it outlives Redis.
func (s *scheduleWatch) successKey() string { return s.name + "\nsucceeded" }

// follow adds a run's batch. If too many are unfinished, it takes the place of the newest.
func (s *scheduleWatch) follow(batch string) {
	s.status.Running = append(s.status.Running[:min(len(s.status.Running), maxFollowed-1)], batch)
}

// load goes on from where the worker that led before has left off.
func (s *scheduleWatch) load(ctx context.Context) error {
	reports, err := queue.Reports[telemetry.ScheduleStatus](ctx, s.queue, telemetry.ScheduleReports)
	if err != nil {
		return err
	}
	succeeded, err := s.scheduleState().Advance(ctx, s.successKey(), -1)
	if err != nil {
		return err
	}
	status, known := reports[s.name]
	if !known {
		status.Since = time.Now().UTC()
	}
	if succeeded > 0 {
		status.LastSuccess = time.Unix(succeeded, 0).UTC()
	}
	status.Running = append(status.Running, s.status.Running...)
	s.status, s.loaded = status, true
	return nil
}

// update notes the runs that have ended, and reports how the schedule stands. lastTick is in Unix time.
func (s *scheduleWatch) update(ctx context.Context, schedule *config.Schedule, lastTick int64) error {
	if !s.loaded {
		if err := s.load(ctx); err != nil {
			return err
		}
	}
	for _, batch := range slices.Clone(s.status.Running) {
		ended, err := s.noteEnd(ctx, batch)
		if err != nil {
			return err
		}
		if ended {
			s.status.Running = slices.DeleteFunc(s.status.Running, func(other string) bool { return other == batch })
		}
	}
	from := s.status.LastSuccess
	if from.IsZero() {
		from = s.status.Since
	}
	s.status.Deadline = schedule.Next(schedule.Next(from)).UTC()
	if lastTick > 0 {
		s.status.Next = schedule.Next(time.Unix(lastTick, 0)).UTC()
	}
	if reflect.DeepEqual(s.status, s.reported) && time.Since(s.reportedAt) < statusRefresh {
		return nil
	}
	if err := s.queue.Report(ctx, telemetry.ScheduleReports, s.name, s.status, statusLife); err != nil {
		return err
	}
	s.reported, s.reportedAt = s.status, time.Now()
	s.reported.Running = slices.Clone(s.status.Running)
	return nil
}

func (s *scheduleWatch) noteEnd(ctx context.Context, batch string) (ended bool, err error) {
	run, err := s.client.Batch(batch).Status(ctx)
	if fault.CodeOf(err) == fault.NotFound { // Redis has lost it, so it counts neither way
		return true, nil
	}
	if err != nil || !run.Done {
		return false, err
	}
	s.status.LastRun = &telemetry.ScheduleRun{
		Batch: batch, Started: run.Created, Ended: time.Now().UTC(), Succeeded: run.Succeeded, Failed: run.Failed, Cancelled: run.Cancelled,
	}
	s.status.LastFailed = run.Succeeded < run.Total
	if s.status.LastFailed {
		return true, nil
	}
	succeeded, err := s.scheduleState().Advance(ctx, s.successKey(), time.Now().Unix())
	if err != nil {
		return false, err
	}
	s.status.LastSuccess = time.Unix(succeeded, 0).UTC()
	return true, nil
}
