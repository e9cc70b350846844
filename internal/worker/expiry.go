package worker

import (
	"context"
	"time"

	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/worker/staging"
)

// expireStaging deletes expired uploads and their outputs, until ctx ends. The workers share a
// rate limit, so that one of them sweeps in each interval.
func (w *Worker) expireStaging(ctx context.Context) {
	for clock.Sleep(ctx, 10*time.Second) {
		s := w.hold()
		cfg := s.config
		s.release()
		if cfg.StagingExpiry == 0 {
			continue
		}
		interval := min(cfg.StagingExpiry/10, time.Hour)
		if err := w.queue.Limit("staging-expiry", 1/interval.Seconds()).Wait(ctx, 0); err != nil {
			continue
		}
		sweep := staging.Sweep{Config: cfg, Store: w.store, Queue: w.queue}
		deleted, err := sweep.Do(ctx, time.Now())
		if deleted > 0 {
			w.log.Info("deleted expired objects from staging", "objects", deleted)
		}
		if err != nil && ctx.Err() == nil {
			w.log.Warn("cannot expire staged objects, and will try again", "error", err)
		}
	}
}

// sweepFolders has the folder store drop its records of files that are gone, and the drafts that a
// crash has left, until ctx ends.
func (w *Worker) sweepFolders(ctx context.Context) {
	w.sweepFoldersIfDue(ctx)
	for clock.Sleep(ctx, time.Hour) {
		w.sweepFoldersIfDue(ctx)
	}
}

// sweepFoldersIfDue sweeps once a day among all workers, since a sweep walks every folder.
func (w *Worker) sweepFoldersIfDue(ctx context.Context) {
	const interval = 24 * time.Hour
	if err := w.queue.Limit("folder-sweep", 1/interval.Seconds()).Wait(ctx, 0); err != nil {
		return
	}
	if err := store.Sweep(ctx, w.store); err != nil && ctx.Err() == nil {
		w.log.Warn("cannot sweep all folders, and will try again tomorrow", "error", err)
	}
}
