package api

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/telemetry"
)

// Fleet lists the workers that were heard from in the last 15 seconds.
type Fleet struct {
	Workers []telemetry.Heartbeat `json:"workers" nullable:"false"`
}

// LogStatus is what the audit log claims of itself.
type LogStatus struct {
	audit.Head
	AnchorTime time.Time `json:"anchor_time,omitzero"`
	Origin     string    `json:"origin"`
	Pending    int64     `json:"pending" doc:"Entries that wait in Redis."`
}

func (s *Server) listWorkers(ctx context.Context, _ *caller, _ *struct{}) (*reply[Fleet], error) {
	beats, err := s.queue.Heartbeats(ctx)
	if err != nil {
		return nil, err
	}
	workers := make([]telemetry.Heartbeat, len(beats))
	for i, beat := range beats {
		if err := json.Unmarshal([]byte(beat), &workers[i]); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(workers, func(a, b telemetry.Heartbeat) int { return cmp.Compare(a.Name, b.Name) })
	return &reply[Fleet]{Fleet{workers}}, nil
}

func (s *Server) getLog(ctx context.Context, c *caller, _ *struct{}) (*reply[LogStatus], error) {
	lag, err := s.queue.LogLag(ctx)
	status := LogStatus{Origin: c.config.Audit.Origin, Pending: lag.Size}
	if err == nil {
		status.Head, err = s.audit.Head(ctx)
	}
	if err == nil && status.Anchored > 0 {
		status.AnchorTime, err = s.audit.AnchorTime(ctx, status.Anchored)
	}
	return &reply[LogStatus]{status}, err
}
