package queue

import (
	"testing"
	"time"

	"github.com/signmill/signmill/internal/testkit/must"
)

func TestAPINCorrectedDuringItsRefusalGetsAnAttempt(t *testing.T) {
	q := open(t)
	written := time.Now().Add(-time.Hour)
	var corrected time.Time
	must.Succeed(t, q.GuardLogin(t.Context(), "token", written, func(string) string {
		corrected = time.Now().Add(-10 * time.Millisecond) // as a file system may date it
		return "refused"
	}))
	for _, c := range []struct {
		changed time.Time
		want    string
	}{{written, "refused"}, {corrected, ""}} {
		must.Succeed(t, q.GuardLogin(t.Context(), "token", c.changed, func(mark string) string {
			if mark != c.want {
				t.Errorf("for a PIN of %s got the mark %q, want %q", c.changed, mark, c.want)
			}
			return mark
		}))
	}
}
