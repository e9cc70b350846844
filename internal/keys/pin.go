package keys

import (
	"context"
	"os"
	"time"

	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/queue"
)

// LoginGuard returns the function by which all workers together spend one attempt on a wrong PIN;
// hsm.Guard states its contract. It returns nil without a queue, and for a PIN that is typed,
// since a person decides for themselves whether to try again.
func LoginGuard(q *queue.Queue, pin secret.Source) func(ctx context.Context, token string, login func(mark string) string) error {
	if q == nil || pin.Prompt {
		return nil
	}
	return func(ctx context.Context, token string, login func(string) string) error {
		// A PIN file that was written after the refusal deserves a new attempt.
		var changed time.Time
		if file, err := os.Stat(pin.File); err == nil {
			changed = file.ModTime()
		}
		return q.GuardLogin(ctx, token, changed, login)
	}
}
