package telemetry

import (
	"cmp"
	"log/slog"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
)

// response notes what the request log needs.
type response struct {
	http.ResponseWriter
	status int
	caller string
}

func (r *response) WriteHeader(status int) {
	r.status = status
	r.ResponseWriter.WriteHeader(status)
}

// Unwrap lets an http.ResponseController flush and set deadlines.
func (r *response) Unwrap() http.ResponseWriter { return r.ResponseWriter }

// NameCaller says who is being answered, for the request log.
func NameCaller(w http.ResponseWriter, name string) {
	if r, ok := w.(*response); ok {
		r.caller = name
	}
}

// Request has a mux serve a request, and counts, traces and logs it. Only the route is kept of
// its address, since the rest may hold a document's name.
func (t *Telemetry) Request(w http.ResponseWriter, r *http.Request, mux *http.ServeMux) {
	began, answer := time.Now(), &response{ResponseWriter: w, status: http.StatusOK}
	ctx := propagation.TraceContext{}.Extract(r.Context(), propagation.HeaderCarrier(r.Header))
	ctx, span := t.tracer.Start(ctx, "request", trace.WithSpanKind(trace.SpanKindServer))
	defer span.End()
	r = r.WithContext(ctx)
	mux.ServeHTTP(answer, r)

	route, took := cmp.Or(r.Pattern, "other"), time.Since(began)
	t.requests.WithLabelValues(route, strconv.Itoa(answer.status)).Inc()
	t.latencies.WithLabelValues(route).Observe(took.Seconds())

	details := []any{"route", route, "status", answer.status, "seconds", took.Seconds(), "remote", r.RemoteAddr, "caller", answer.caller}
	kind, id := subject(r, w.Header().Get("Location"))
	if id != "" {
		details = append(details, kind, id)
		span.SetAttributes(attribute.String("signmill."+kind, id))
	}
	if span.IsRecording() {
		details = append(details, "trace", span.SpanContext().TraceID().String())
		span.SetName(route)
		span.SetAttributes(attribute.Int("http.response.status_code", answer.status))
		if answer.status >= http.StatusInternalServerError {
			span.SetStatus(codes.Error, "")
		}
	}
	level := slog.LevelInfo
	if r.Method == http.MethodGet && answer.status < http.StatusBadRequest && id == "" { // probes, and the console's polling
		level = slog.LevelDebug
	}
	t.log.Log(ctx, level, "request", details...)
}

// subject returns the job or batch that a request named or made.
func subject(r *http.Request, location string) (kind, id string) {
	id = r.PathValue("id")
	if strings.HasPrefix(location, "/v1/") {
		id = path.Base(location)
	}
	kind = "job"
	if strings.Contains(r.Pattern, "/batches") {
		kind = "batch"
	}
	return kind, strings.ToValidUTF8(id[:min(len(id), 64)], "")
}
