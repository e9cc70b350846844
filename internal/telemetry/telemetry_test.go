package telemetry_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/teststack"
)

const callerTrace, callerSpan = "0af7651916cd43dd8448eb211c80319c", "00f067aa0ba902b7"

// service is a running program.
type service struct {
	Address, Metrics string // from its log
	cmd              *exec.Cmd
	log              *bufio.Reader
}

func serve(t *testing.T, stack *teststack.Stack, collector, program string, args ...string) *service {
	s := &service{cmd: stack.Command(program, args...)}
	s.cmd.Env = append(s.cmd.Env, "OTEL_EXPORTER_OTLP_ENDPOINT="+collector, "OTEL_EXPORTER_OTLP_HEADERS=x-key=open%20sesame")
	stderr, err := s.cmd.StderrPipe()
	must.Succeed(t, err)
	must.Succeed(t, s.cmd.Start())
	t.Cleanup(func() { s.stop() })
	for s.log = bufio.NewReader(stderr); ; {
		line, err := s.log.ReadBytes('\n')
		if err != nil || json.Unmarshal(line, s) != nil {
			t.Fatalf("%s said %s (%v)", program, line, err)
		} else if bytes.Contains(line, []byte("is ready")) {
			return s
		}
	}
}

// stop returns the rest of its log.
func (s *service) stop() []byte {
	_ = s.cmd.Process.Signal(syscall.SIGTERM)
	log, _ := io.ReadAll(s.log)
	_ = s.cmd.Wait()
	return log
}

func (s *service) scrape(t *testing.T) string {
	response, err := http.Get("http://" + s.Metrics + "/metrics")
	must.Succeed(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must.Succeed(t, err)
	return string(text)
}

type span struct {
	TraceID, SpanID, ParentSpanID, Name string
	Status                              struct{ Code int }
}

// collect stands for an OTLP collector.
func collect(t *testing.T) (url string, spans *sync.Map) {
	spans = new(sync.Map)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var export struct {
			ResourceSpans []struct{ ScopeSpans []struct{ Spans []span } }
		}
		if err := json.NewDecoder(r.Body).Decode(&export); err != nil || r.URL.Path != "/v1/traces" || r.Header.Get("X-Key") != "open sesame" {
			t.Errorf("got %s with %v: %v", r.URL, r.Header, err)
			return
		}
		for _, s := range export.ResourceSpans[0].ScopeSpans[0].Spans {
			// The ids are hexadecimal in either case (OTLP, "JSON Protobuf Encoding").
			s.TraceID = strings.ToLower(s.TraceID)
			s.SpanID = strings.ToLower(s.SpanID)
			s.ParentSpanID = strings.ToLower(s.ParentSpanID)
			spans.Store(s.SpanID, s)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL, spans
}

const schedule = `schedules: {often: {cron: "@every 1s", operation: archive, source: "s3://documents/vault/", to: "s3://documents/evidence/"}}`

func TestAJobIsSeenEverywhere(t *testing.T) {
	stack := teststack.StartWith(t, "api: {metrics: '127.0.0.1:0'}\nworker: {metrics: overridden}\n"+schedule, "--no-worker", "--no-api")
	collector, spans := collect(t)
	api := serve(t, stack, collector, "api", "--listen", "127.0.0.1:0")
	sign := func(query string, document []byte, header http.Header, status int) (location string) {
		request, err := http.NewRequest(http.MethodPost, "http://"+api.Address+"/v1/sign?name=private.pdf&"+query, bytes.NewReader(document))
		must.Succeed(t, err)
		request.Header = header
		request.Header.Set("Authorization", "Bearer "+stack.Getenv("SIGNMILL_TOKEN"))
		response, err := http.DefaultClient.Do(request)
		must.Succeed(t, err)
		defer response.Body.Close()
		if body, _ := io.ReadAll(response.Body); response.StatusCode != status {
			t.Fatalf("got %s: %.300s", response.Status, body)
		}
		return response.Header.Get("Location")
	}
	holds := func(text string, lines ...string) {
		for _, line := range lines {
			t.Helper()
			if !regexp.MustCompile(`(?m)^` + line + `$`).MatchString(text) {
				t.Errorf("no line is %s", line)
			}
		}
	}

	first := sign("wait=0&level=B-T", sample.Invoice{}.PDF(), http.Header{"Traceparent": {"00-" + callerTrace + "-" + callerSpan + "-01"}}, 202)
	first = strings.TrimPrefix(first, "/v1/jobs/")
	holds(api.scrape(t), `signmill_workers 0`, `signmill_queue_depth{tenant=""} 1`, `signmill_queue_age_seconds{tenant=""} \d+\.\d+`)

	worker := serve(t, stack, collector, "worker", "run", "--metrics", "127.0.0.1:0")
	sign("wait=2m", []byte("%PDF-1.7 cut short"), http.Header{}, 422)
	_, err := stack.Client(t).Wait(t.Context(), first)
	must.Succeed(t, err)
	for !strings.Contains(api.scrape(t), `signmill_schedule_last_success_timestamp_seconds{schedule="often"} 1.`) {
		time.Sleep(100 * time.Millisecond)
	}
	metrics := worker.scrape(t) + api.scrape(t)
	holds(metrics, `signmill_schedule_failing{schedule="often"} 0`, `signmill_archive_missing_objects{source="s3://documents/vault/"} 0`)
	holds(metrics, `signmill_jobs_total{code="",operation="sign",outcome="succeeded"} 1`,
		`signmill_jobs_total{code="malformed_document",operation="sign",outcome="failed"} 1`, `signmill_stage_seconds_count{stage="C_Sign"} 1`,
		`signmill_http_requests_total{route="POST /v1/sign",status="422"} 1`, `signmill_workers 1`, `signmill_profile_ready{profile="audit.key"} 1`, `go_goroutines \d+`)
	for _, file := range []string{"examples/monitoring/alerts.yaml", "examples/monitoring/dashboard.json", "docs/operations.md"} {
		text, err := os.ReadFile("../../" + file)
		must.Succeed(t, err)
		names := regexp.MustCompile(`\b(signmill|process|go)_\w+`).FindAllString(string(text), -1)
		if len(names) < 10 {
			t.Errorf("%s names only %v", file, names)
		}
		for _, name := range names {
			holds(metrics, name+`(_count)?[ {].*`)
		}
	}

	holds(string(worker.stop()), `.*"msg":"job failed","job":"\w{32}".*`)
	holds(api.scrape(t), `signmill_workers 0`)
	log := string(api.stop())
	holds(log, `.*"route":"POST /v1/sign","status":202,.*"caller":"token:dev","job":"`+first+`","trace":"`+callerTrace+`"}`)
	if strings.Contains(log, "private.pdf") {
		t.Errorf("the request log names a document: %s", log)
	}

	var lineages []string
	for _, value := range spans.Range {
		s := value.(span)
		lineage := s.Name
		if s.Status.Code == 2 {
			lineage += " failed"
		}
		for parent, ok := spans.Load(s.ParentSpanID); ok; parent, ok = spans.Load(s.ParentSpanID) {
			s = parent.(span)
			lineage = s.Name + " > " + lineage
		}
		if value.(span).TraceID == callerTrace && s.ParentSpanID == callerSpan {
			lineage = "caller > " + lineage
		}
		lineages = append(lineages, lineage)
	}
	holds(strings.Join(lineages, "\n"), "POST /v1/sign > job failed")
	for _, stage := range []string{"queue", "read", "produce", "token_wait", "C_Sign", "timestamp", "publish", "record"} {
		holds(strings.Join(lineages, "\n"), "caller > POST /v1/sign > job > "+stage)
	}
}

func TestBadSettingsAreRefused(t *testing.T) {
	for _, c := range []struct{ endpoint, protocol, address string }{
		{endpoint: "127.0.0.1:4318"}, {endpoint: "http://127.0.0.1:4317", protocol: "grpc"}, {address: "9464"},
	} {
		t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", c.endpoint)
		t.Setenv("OTEL_EXPORTER_OTLP_PROTOCOL", c.protocol)
		if _, err := telemetry.New("test", "1", c.address, slog.Default()); fault.CodeOf(err) != fault.InvalidConfig {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

// BenchmarkJob shows what a job pays while tracing is off.
func BenchmarkJob(b *testing.B) {
	watch, _ := telemetry.New("test", "1", "", slog.Default())
	for b.Loop() {
		ctx, end := watch.Job(b.Context(), telemetry.Attempt{Operation: "sign"})
		for _, stage := range []string{"read", "produce", "token_wait", "C_Sign", "publish", "record"} {
			telemetry.Stage(ctx, stage)()
		}
		end("succeeded", nil)
	}
}
