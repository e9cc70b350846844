package worker

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/tasks"
)

// watchSchedules competes for the lead only while the config has schedules, so that a worker
// with none never keeps it from one that has some.
func (w *Worker) watchSchedules(ctx context.Context) {
	for ok := true; ok; ok = clock.Sleep(ctx, time.Second) {
		if len(w.schedules()) == 0 {
			continue
		}
		competing, withdraw := context.WithCancel(ctx)
		w.queue.Lead(competing, "schedules", func(term context.Context) {
			w.runSchedules(term)
			if len(w.schedules()) == 0 {
				withdraw()
			}
		})
		withdraw()
	}
}

func (w *Worker) schedules() map[string]*config.Schedule {
	s := w.hold()
	defer s.release()
	return s.config.Schedules
}

// runSchedules submits each schedule's work when it is due, until ctx ends or a reload leaves no
// schedules. The last tick that was submitted is kept in the store, so ticks that passed with no
// worker are caught up, in one.
func (w *Worker) runSchedules(ctx context.Context) {
	state := w.scheduleState()
	last := map[string]int64{}
	watches := map[string]*scheduleWatch{}
	for ok := true; ok && len(w.schedules()) > 0; ok = clock.Sleep(ctx, time.Second) {
		for name, schedule := range w.schedules() {
			if watches[name] == nil {
				if warning := schedule.Warning(); warning != "" {
					w.log.Warn(warning, "schedule", name)
				}
				watches[name] = &scheduleWatch{Worker: w, name: name}
			}
			at, err := w.tick(ctx, state, name, schedule, last[name], watches[name].follow)
			last[name] = at
			err = errors.Join(err, watches[name].update(ctx, schedule, at))
			if err != nil && ctx.Err() == nil {
				w.log.Warn("a schedule will be tried again", "schedule", name, "error", err)
			}
		}
	}
}

// tick submits a schedule's work if a tick has passed since last, and returns the new last.
// It tells submitted of the work's batch.
func (w *Worker) tick(ctx context.Context, state storedState, name string, schedule *config.Schedule, last int64, submitted func(batch string)) (int64, error) {
	now := time.Now()
	if last > 0 && schedule.Next(time.Unix(last, 0)).After(now) {
		return last, nil
	}
	last, err := state.Advance(ctx, name, -1) // another worker may have led meanwhile
	if err != nil {
		return 0, err
	}
	if last > 0 { // a new schedule starts with its next tick
		due := schedule.Next(time.Unix(last, 0))
		if due.After(now) {
			return last, nil
		}
		job := scheduledJob(name, schedule, now.In(due.Location()))
		batch, err := w.client.SubmitPrefix(ctx, "schedule "+name, job)
		if err != nil {
			return last, err
		}
		submitted(batch.ID)
		w.log.Info("schedule submitted", "schedule", name, "due", due, "batch", batch.ID)
	}
	// Should this fail, the next attempt submits the same jobs, which are not done twice.
	return state.Advance(ctx, name, now.Unix())
}

// scheduledJob returns the work of a run at a time, which must be in the schedule's zone.
func scheduledJob(name string, schedule *config.Schedule, at time.Time) tasks.Job {
	return tasks.Job{
		Operation: tasks.Operation(schedule.Operation), Tenant: schedule.Tenant, Source: strings.TrimSuffix(schedule.Source, "/") + "/",
		To:      strings.ReplaceAll(schedule.To, "{date}", at.Format(time.DateOnly)),
		Profile: schedule.Profile, Format: schedule.Format, Level: string(schedule.Level), Hash: schedule.Hash, Overwrite: schedule.Overwrite,
		OnlyNew: schedule.Operation != string(tasks.Archive), Priority: tasks.Bulk, Requester: "schedule:" + name,
	}
}
