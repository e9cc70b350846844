package worker

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/telemetry"
)

const beatEvery = 2 * time.Second

// beat publishes this worker's state for the console, and samples the queue's depth, until ctx ends.
// Errors are ignored, since the next heartbeat replaces a lost one.
func (w *Worker) beat(ctx context.Context) {
	var state telemetry.Heartbeat
	for ok := true; ok; ok = clock.Sleep(ctx, beatEvery) {
		state = w.heartbeat()
		text, _ := json.Marshal(state)
		_ = w.queue.Beat(ctx, state.Name, text)
		for _, tenant := range w.tenants() {
			_, _ = w.queue.SampleDepth(ctx, tenant)
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = w.queue.Beat(ctx, state.Name, nil)
}

func (w *Worker) tenants() []string {
	s := w.hold()
	defer s.release()
	return s.config.TenantNames()
}

// heartbeat asks no token and no server, so it answers while they are down.
func (w *Worker) heartbeat() telemetry.Heartbeat {
	s := w.hold()
	defer s.release()
	host, _ := os.Hostname()
	beat := telemetry.Heartbeat{Name: fmt.Sprint(host, ":", os.Getpid()), Version: w.telemetry.Version(), Started: w.started, Running: w.running.Load()}
	pools := s.keys.Pools()
	for _, name := range slices.Sorted(maps.Keys(pools)) {
		beat.Tokens = append(beat.Tokens, telemetry.TokenState{Name: name, Sessions: pools[name].Size, InUse: pools[name].InUse, Hung: pools[name].Hung})
	}
	now, revoked := time.Now(), w.revocations.lastListed()
	for _, d := range append(s.keys.Describe(now, revoked), s.keys.DescribeLog(now)...) {
		beat.Keys = append(beat.Keys, telemetry.KeyState{Profile: d.Profile, State: d.State, ID: d.ID, Subject: d.Subject, Until: d.NotAfter, Problem: d.Problem})
	}
	return beat
}
