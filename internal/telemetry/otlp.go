package telemetry

import (
	"cmp"
	"context"
	"log/slog"
	"net/url"
	"os"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdk "go.opentelemetry.io/otel/sdk/trace"

	"github.com/signmill/signmill/fault"
)

// newProvider returns nil unless the environment names a collector. OpenTelemetry itself reads the
// variables for the exporter, sampling, batching and the resource.
func newProvider(service, version string, log *slog.Logger) (*sdk.TracerProvider, error) {
	endpoint := exporterSetting("ENDPOINT")
	disabled := strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") || os.Getenv("OTEL_TRACES_EXPORTER") == "none"
	if endpoint == "" || disabled {
		return nil, nil
	}
	// The exporter would carry on after either mistake, and every span would be lost.
	protocol := exporterSetting("PROTOCOL")
	if !isWebAddress(endpoint) || protocol == "grpc" {
		return nil, fault.New(fault.InvalidConfig, "the OTEL_EXPORTER_OTLP variables must name a collector that takes OTLP over HTTP").
			WithHint("set OTEL_EXPORTER_OTLP_ENDPOINT=http://HOST:4318, and unset OTEL_EXPORTER_OTLP_PROTOCOL")
	}
	var options []otlptracehttp.Option
	if protocol == "" {
		options = append(options, otlptracehttp.WithEncoding(otlptracehttp.EncodingJSON))
	}
	exporter, err := otlptracehttp.New(context.Background(), options...)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "the OTEL_EXPORTER_OTLP variables: %w", err)
	}
	// The environment comes second, so that OTEL_SERVICE_NAME wins over the program's name.
	program := resource.NewSchemaless(attribute.String("service.name", service), attribute.String("service.version", version))
	self, err := resource.Merge(program, resource.Environment())
	if err != nil {
		return nil, err
	}
	return sdk.NewTracerProvider(sdk.WithBatcher(loggingExporter{exporter, log}), sdk.WithResource(self)), nil
}

// exporterSetting reads an exporter's variable. The one for traces wins over the general one.
func exporterSetting(name string) string {
	return cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_"+name), os.Getenv("OTEL_EXPORTER_OTLP_"+name))
}

func isWebAddress(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}

// loggingExporter reports a failed export in the program's JSON log. The SDK would print it as
// plain text.
type loggingExporter struct {
	sdk.SpanExporter
	log *slog.Logger
}

func (e loggingExporter) ExportSpans(ctx context.Context, spans []sdk.ReadOnlySpan) error {
	if err := e.SpanExporter.ExportSpans(ctx, spans); err != nil {
		e.log.Warn("spans are lost", "spans", len(spans), "error", err)
	}
	return nil
}
