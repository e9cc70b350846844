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
func (w *Worker) watchLists(ctx context.Context, s *setup) {
	const (
		firstLook    = 5 * time.Second
		betweenLooks = time.Minute
		afterFailure = 30 * time.Minute
	)
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	s.stopLists = stop
	for name, live := range s.trust {
		s.users.Go(func() {
			for pause := firstLook; clock.Sleep(ctx, pause); {
				pause = betweenLooks
				policy, err := live.Load().RefreshTrustedLists(ctx)
				if live.Swap(policy) != policy {
					w.log.Info("took up new trusted lists", "trust", name)
				}
				if err != nil && ctx.Err() == nil {
					w.log.Warn("not all trusted lists could be refreshed; the earlier ones stay in use", "trust", name, "error", err)
					pause = afterFailure
				}
			}
		})
	}
}
