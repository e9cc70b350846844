// Package telemetry lets an operator watch a worker or an API server, by Prometheus metrics and
// OpenTelemetry traces.
//
// Start with [New]. [Telemetry.Job] and [Telemetry.Request] each begin a unit of work, and
// [Stage] times a part of one. Every metric is named in this package.
package telemetry

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	sdk "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	"go.opentelemetry.io/otel/trace/noop"

	"github.com/signmill/signmill/fault"
)

// Telemetry holds one process's metrics and tracer. It is safe for concurrent use.
type Telemetry struct {
	version  string
	log      *slog.Logger
	registry *prometheus.Registry
	tracer   trace.Tracer
	provider *sdk.TracerProvider // nil while tracing is off
	server   *http.Server

	jobs, requests    *prometheus.CounterVec
	stages, latencies *prometheus.HistogramVec
}

// New traces as the standard OTEL_ variables say, and serves /metrics unless the address is empty.
func New(service, version, address string, log *slog.Logger) (t *Telemetry, err error) {
	seconds := []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 15, 60, 300, 1800}
	t = &Telemetry{
		version: version, log: log, registry: prometheus.NewRegistry(), tracer: noop.Tracer{},
		jobs: prometheus.NewCounterVec(prometheus.CounterOpts{Name: "signmill_jobs_total", Help: "Attempts at jobs, by how they ended."},
			[]string{"operation", "outcome", "code"}),
		stages: prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: "signmill_stage_seconds", Help: "Time in each stage of a job.", Buckets: seconds},
			[]string{"stage"}),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{Name: "signmill_http_requests_total", Help: "Requests answered."},
			[]string{"route", "status"}),
		latencies: prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: "signmill_http_request_seconds", Help: "Time to answer, waits for jobs included.", Buckets: seconds},
			[]string{"route"}),
	}
	t.registry.MustRegister(t.jobs, t.stages, t.requests, t.latencies,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	t.provider, err = newProvider(service, version, log)
	if err != nil {
		return nil, err
	}
	if t.provider != nil {
		t.tracer = t.provider.Tracer("signmill")
	}
	if address == "" {
		return t, nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "cannot serve metrics: %w", err).WithHint("give each process on a host its own address, with --metrics HOST:PORT")
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(t.registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}))
	t.server = &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = t.server.Serve(listener) }() // it returns only when closed
	log.Info("serving metrics", "metrics", listener.Addr().String())
	return t, nil
}

// Version returns the program's version, as it was given to [New].
func (t *Telemetry) Version() string { return t.version }

// Close stops serving, and sends the last spans.
func (t *Telemetry) Close() {
	if t.server != nil {
		_ = t.server.Close()
	}
	if t.provider != nil {
		ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
		defer cancel()
		_ = t.provider.Shutdown(ctx) // the exporter logs what it cannot send
	}
}
