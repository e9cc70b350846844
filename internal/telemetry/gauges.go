package telemetry

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/signmill/signmill/internal/queue"
)

// Heartbeat is a worker's current state. Its metrics and the console both show this.
type Heartbeat struct {
	Name    string       `json:"name" doc:"Its host and process id."`
	Version string       `json:"version"`
	Started time.Time    `json:"started"`
	Running int64        `json:"running" doc:"Jobs that it is running."`
	Tokens  []TokenState `json:"tokens,omitempty"`
	Keys    []KeyState   `json:"keys,omitempty"`
}

// TokenState is the use of a token's sessions.
type TokenState struct {
	Name     string `json:"name"`
	Sessions int    `json:"sessions"`
	InUse    int    `json:"in_use"`
	Hung     int    `json:"hung"`
}

// KeyState is the state of a profile's key.
type KeyState struct {
	Profile string    `json:"profile" doc:"audit.key for the log's key."`
	State   string    `json:"state" enum:"signing,standby,pending,expired,revoked,unavailable"`
	ID      string    `json:"key_id,omitempty"`
	Subject string    `json:"subject,omitempty"`
	Until   time.Time `json:"until,omitzero" doc:"When it stops signing: the earliest of its chain's expiry and its not_after."`
	Problem string    `json:"problem,omitempty"`
}

// gauges reads its values afresh at each scrape.
type gauges func(set setter)

// setter sets a gauge. Labels are pairs of name and value.
type setter func(name, help string, value float64, labels ...string)

func (gauges) Describe(chan<- *prometheus.Desc) {}

func (g gauges) Collect(metrics chan<- prometheus.Metric) {
	g(func(name, help string, value float64, labels ...string) {
		pairs := prometheus.Labels{}
		for i := 0; i < len(labels); i += 2 {
			pairs[labels[i]] = labels[i+1]
		}
		metrics <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, pairs), prometheus.GaugeValue, value)
	})
}

// WatchWorker exports a worker's tokens and keys.
func (t *Telemetry) WatchWorker(now func() Heartbeat) {
	t.registry.MustRegister(gauges(func(set setter) {
		beat := now()
		set("signmill_jobs_running", "Jobs that this worker is running.", float64(beat.Running))
		for _, token := range beat.Tokens {
			set("signmill_token_sessions", "Sessions that may be in use at once.", float64(token.Sessions), "token", token.Name)
			set("signmill_token_sessions_in_use", "Sessions in use.", float64(token.InUse), "token", token.Name)
			set("signmill_token_sessions_hung", "Sessions held by calls past their timeout.", float64(token.Hung), "token", token.Name)
		}
		ready := map[string]float64{}
		until := map[string]int64{}
		for _, key := range beat.Keys {
			ready[key.Profile] += truth(key.State == "signing")
			if key.State != "revoked" && !key.Until.IsZero() {
				until[key.Profile] = max(until[key.Profile], key.Until.Unix())
			}
		}
		for profile, value := range ready {
			set("signmill_profile_ready", "Whether the profile has a key that can sign now.", value, "profile", profile)
		}
		for profile, value := range until {
			set("signmill_certificate_expiry_timestamp_seconds", "When the last of the profile's keys stops signing.", float64(value), "profile", profile)
		}
	}))
}

// WatchQueue exports what waits in Redis. Every process reports the same values, so that they
// are still there when all workers have gone.
func (t *Telemetry) WatchQueue(q *queue.Queue, tenants func() []string) {
	t.registry.MustRegister(gauges(func(set setter) {
		ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
		defer cancel()
		err := readQueue(ctx, q, tenants(), set)
		set("signmill_redis_up", "Whether Redis answered this scrape.", truth(err == nil))
	}))
}

func readQueue(ctx context.Context, q *queue.Queue, tenants []string, set setter) error {
	for _, tenant := range tenants {
		open, err := q.Backlog(ctx, tenant)
		if err != nil {
			return err
		}
		set("signmill_queue_depth", "Jobs that have not ended.", float64(open.Size), "tenant", tenant)
		set("signmill_queue_age_seconds", "How long the oldest of them has been open.", open.Age.Seconds(), "tenant", tenant)
	}
	lag, err := q.LogLag(ctx)
	if err != nil {
		return err
	}
	set("signmill_log_pending", "Entries that wait for the audit log.", float64(lag.Size))
	set("signmill_log_lag_seconds", "How long the oldest of them has waited.", lag.Age.Seconds())
	if err := readRuns(ctx, q, set); err != nil {
		return err
	}
	beats, err := q.Heartbeats(ctx)
	if err == nil {
		set("signmill_workers", "Workers that have been heard from lately.", float64(len(beats)))
	}
	return err
}

// truth returns the value of a gauge that answers yes or no.
func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
