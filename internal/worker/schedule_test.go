package worker

import (
	"fmt"
	"testing"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/testkit/must"
)

func TestWorkerLeadsSchedulesOnlyWhileItHasSome(t *testing.T) {
	r, ctx := startRig(t), t.Context()
	schedules := fmt.Sprintf("schedules: {nightly: {cron: '0 3 * * *', operation: sign, source: %q, to: %q}}\n", r.ref("in/"), r.ref("out/"))
	without := r.settings
	for _, settings := range []string{without + schedules, without, without + schedules} {
		r.settings = settings
		must.Succeed(t, r.Reload(ctx, r.load(formats.BB)))
		leads := func() bool { return r.rdb.Exists(ctx, "signmill:{0}:lease:schedules").Val() == 1 }
		deadline := time.Now().Add(20 * time.Second)
		for leads() != (settings != without) {
			if time.Now().After(deadline) {
				t.Fatalf("with %d schedules, the worker leads: %t", len(r.schedules()), leads())
			}
			clock.Sleep(ctx, 10*time.Millisecond)
		}
	}
}
