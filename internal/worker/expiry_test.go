package worker

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/testkit/must"
)

func TestFoldersAreSweptOnceADay(t *testing.T) {
	r, ctx := startRig(t), t.Context()
	const lastSweep = "signmill:{0}:rate:service:folder-sweep"
	for deadline := time.Now().Add(time.Minute); r.rdb.Exists(ctx, lastSweep).Val() == 0; clock.Sleep(ctx, 10*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the worker began no sweep")
		}
	}
	r.sweepFoldersIfDue(ctx)
	if left := r.rdb.TTL(ctx, lastSweep).Val(); left < 23*time.Hour || left > 24*time.Hour {
		t.Errorf("the next sweep is due in %s", left)
	}

	draft := filepath.Join(r.dir, "docs", ".signmill-of-a-crash.tmp")
	must.Succeed(t, os.WriteFile(draft, nil, 0o600))
	must.Succeed(t, os.Chtimes(draft, time.Time{}, time.Now().Add(-48*time.Hour)))
	must.Succeed(t, r.rdb.Del(ctx, lastSweep).Err())
	r.sweepFoldersIfDue(ctx)
	if left := must.Get(filepath.Glob(draft + "*")); len(left) > 0 {
		t.Errorf("%q is left", left)
	}
}
