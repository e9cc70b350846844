package worker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/store/stores"
)

// Reload makes a config's profiles, keys, tenants and trust files the ones that jobs get from
// now on. Running jobs keep what they started with. After an error nothing has changed.
func (w *Worker) Reload(ctx context.Context, cfg *config.Config) error {
	s, err := w.openSetup(ctx, cfg)
	if err != nil {
		return err
	}
	if err := w.tryOut(ctx, s); err != nil {
		s.close()
		return err
	}
	stores.Reload(w.store, cfg)
	old := w.swap(s)
	w.retireRemoved(ctx, old, s)
	go old.close()
	return nil
}

// openSetup refuses a key that is wrong. One that is only out of reach will be looked for again.
func (w *Worker) openSetup(ctx context.Context, cfg *config.Config) (*setup, error) {
	s, err := newSetup(ctx, cfg, w.queue)
	if err != nil {
		return nil, err
	}
	for _, key := range s.keys.Keys() {
		for _, problem := range key.Problems() {
			if !keys.Away(problem) {
				s.close()
				return nil, problem
			}
			w.log.Warn("a key is out of reach; its jobs will wait", "error", problem)
		}
	}
	for name := range s.trust {
		if warning := s.trustWarning(name); warning != "" {
			w.log.Warn("trust." + name + ": " + warning)
		}
	}
	w.watchLists(ctx, s)
	return s, nil
}

// tryOut runs a trial of a new setup, and returns all that failed. An outage is only logged, or a
// server that is down would block an urgent change of keys.
func (w *Worker) tryOut(ctx context.Context, s *setup) error {
	current := w.hold()
	before := current.config
	current.release()

	var failures []error
	refuse := func(f Finding) {
		if f.Err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", f.Subject, f.Err))
		} else if f.Warning != "" {
			w.log.Warn(f.Subject + ": " + f.Warning)
		}
	}
	refuseUnlessOutage := func(f Finding) {
		if f.Err != nil && fault.CodeOf(f.Err).Class() == fault.Outage {
			f.Warning = "cannot be tried now: " + f.Err.Error()
			f.Err = nil
		}
		refuse(f)
	}

	// An authority is tried only if the new config asks something new of it, and must then work.
	t := &trial{setup: s, queue: w.queue, before: before, report: refuse, tried: map[string]bool{}}
	t.tryAuthorities(ctx)

	t.report = refuseUnlessOutage
	for _, name := range slices.Sorted(maps.Keys(s.config.Profiles)) {
		// A profile with no key to sign with is accepted: retiring its last key is a valid change.
		if key, err := s.keys.Choose(name, time.Now(), w.revocations.lastListed()); err == nil {
			t.report(Finding{Subject: "profile " + name, Err: t.tryProfile(ctx, name, key)})
		}
	}
	if len(s.config.Schedules) > 0 || s.config.Audit.Location != before.Audit.Location {
		store, err := stores.Open(s.config)
		if err != nil {
			return err
		}
		t.trySchedules(ctx, store)
		if s.config.Audit.Location != before.Audit.Location {
			t.report(checkLog(ctx, s.config, store, w.queue))
		}
	}
	// The API's files may be on other machines only, so they count only when their names change.
	if tlsFiles(s.config.API) != tlsFiles(before.API) {
		t.report(checkAPI(s.config.API))
	}
	return errors.Join(failures...)
}

func tlsFiles(api config.API) [3]string {
	return [3]string{api.CertFile, api.KeyFile, api.ClientCAFile}
}
