package worker

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/trust"
)

// livePolicy is a trust file's snapshot. It is replaced when the file's trusted lists change.
type livePolicy struct{ atomic.Pointer[trust.Policy] }

// Digest returns that of the current snapshot.
func (p *livePolicy) Digest() string { return p.Load().Digest() }

// watchLists keeps the EU trusted lists of a setup's trust files fresh, until the setup is closed.
// It takes the files in turn, so that two which share a folder do not both fetch into it.
func (w *Worker) watchLists(ctx context.Context, s *setup) {
	const (
		firstLook    = 5 * time.Second
		betweenLooks = time.Minute
		afterFailure = 30 * time.Minute
	)
	s.background(ctx, func(ctx context.Context) {
		retryAt := map[string]time.Time{}
		for pause := firstLook; clock.Sleep(ctx, pause); pause = betweenLooks {
			for name, live := range s.trust {
				if time.Now().Before(retryAt[name]) {
					continue
				}
				policy, err := live.Load().RefreshTrustedLists(ctx)
				if live.Swap(policy) != policy {
					w.log.Info("took up new trusted lists", "trust", name)
				}
				if err != nil && ctx.Err() == nil {
					w.log.Warn("not all trusted lists could be refreshed; the earlier ones stay in use", "trust", name, "error", err)
					retryAt[name] = time.Now().Add(afterFailure)
				}
			}
		}
	})
}
