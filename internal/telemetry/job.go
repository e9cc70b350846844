package telemetry

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"

	"github.com/signmill/signmill/fault"
)

const traceHeader = "traceparent"

// Parent returns the context's W3C traceparent, for a job to carry. It is empty if there is none.
func Parent(ctx context.Context) string {
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	return carrier[traceHeader]
}

// Attempt describes one attempt at a job.
type Attempt struct {
	ID, Operation, Tenant string
	Parent                string    // from [Parent]
	Queued                time.Time // when it began to wait; zero for a later attempt
}

type telemetryKey struct{}

// Job begins an attempt. The stages of the returned context belong to it, and end takes its outcome.
func (t *Telemetry) Job(ctx context.Context, attempt Attempt) (_ context.Context, end func(outcome string, f *fault.Error)) {
	ctx = propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{traceHeader: attempt.Parent})
	began := time.Now()
	ctx, span := t.tracer.Start(ctx, "job", trace.WithSpanKind(trace.SpanKindConsumer))
	if !attempt.Queued.IsZero() && attempt.Queued.Before(began) { // the time is by Redis's clock
		t.stage(ctx, "queue", attempt.Queued)()
	}
	return context.WithValue(ctx, telemetryKey{}, t), func(outcome string, f *fault.Error) {
		code := ""
		if f != nil {
			code = string(f.Code)
			span.SetStatus(codes.Error, code)
		}
		t.jobs.WithLabelValues(attempt.Operation, outcome, code).Inc()
		t.stages.WithLabelValues("job").Observe(time.Since(began).Seconds())
		if span.IsRecording() {
			span.SetAttributes(attribute.String("signmill.job", attempt.ID), attribute.String("signmill.operation", attempt.Operation),
				attribute.String("signmill.tenant", attempt.Tenant), attribute.String("signmill.outcome", outcome))
		}
		span.End()
	}
}

// Stage times a part of the context's job, as a span and in a histogram, until end is called.
// Outside a job it does nothing.
func Stage(ctx context.Context, name string) (end func()) {
	if t, ok := ctx.Value(telemetryKey{}).(*Telemetry); ok {
		return t.stage(ctx, name, time.Now())
	}
	return func() {}
}

func (t *Telemetry) stage(ctx context.Context, name string, began time.Time) (end func()) {
	return func() {
		t.stages.WithLabelValues(name).Observe(time.Since(began).Seconds())
		if trace.SpanFromContext(ctx).IsRecording() {
			_, span := t.tracer.Start(ctx, name, trace.WithTimestamp(began))
			span.End()
		}
	}
}
