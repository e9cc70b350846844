// Package api serves Signmill over HTTP: jobs, batches, documents and the console.
//
// Start with [New]. The server keeps no state of its own and never loads a signing key, so any
// number can run side by side. Its OpenAPI description is generated from the handlers.
package api

import (
	"context"
	"log/slog"
	"net/http"
	"sync/atomic"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
	"golang.org/x/sync/singleflight"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/api/search"
	"github.com/signmill/signmill/internal/backend"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/store/stores"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/tasks"
)

// Server is an http.Handler.
type Server struct {
	mux    *http.ServeMux
	api    huma.API
	log    *slog.Logger
	watch  *telemetry.Telemetry
	client *tasks.Client
	queue  *queue.Queue
	store  store.Store
	audit  *audit.Log
	prover *audit.Prover
	finder *search.Finder
	access atomic.Pointer[access]

	counting singleflight.Group
	stopping context.Context // ends the requests that only wait
}

// New returns a server. It makes no request, so it starts even while Redis or the store is down.
// When ctx ends, requests that wait for a job answer at once.
func New(ctx context.Context, cfg *config.Config, log *slog.Logger, watch *telemetry.Telemetry) (s *Server, err error) {
	s = &Server{mux: http.NewServeMux(), log: log, watch: watch, stopping: ctx}
	logFolder, err := cfg.LogFolder()
	if err != nil {
		return nil, err
	}
	conn, err := backend.Open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	s.store = conn.Store()
	s.queue = conn.Queue()
	s.client = (*tasks.Client)(conn)
	s.audit = audit.Open(auditlog.New(s.store, logFolder))
	s.prover = s.audit.Prover()
	s.finder = search.New(conn, s.audit)
	s.Reload(cfg)
	watch.WatchQueue(s.queue, func() []string { return s.access.Load().config.TenantNames() })

	s.api = humago.New(s.mux, description())
	s.api.UseMiddleware(s.admit)
	s.routeJobs()
	s.routeBatches()
	s.routeDirect()
	s.routeUploads()
	s.routeOutputs()
	s.routeLog()
	s.routeEvidence()
	s.routeFailures()
	s.routePauses()
	s.routeRuns()
	s.routeWebhooks()
	s.routeConsole()
	s.routeHealth()
	completeDescription(s.api.OpenAPI())
	return s, s.routeDocs()
}

// Reload makes a config's tokens and tenants the ones that requests get from now on.
func (s *Server) Reload(cfg *config.Config) {
	stores.Reload(s.store, cfg)
	s.access.Store(newAccess(cfg))
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "+
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("Cache-Control", "no-store")
	if _, pattern := s.mux.Handler(r); pattern == "" {
		w = unrouted{w, r}
	}
	s.watch.Request(w, r, s.mux)
}

func description() huma.Config {
	huma.NewError = newProblem // huma's only way to shape its own errors
	c := huma.DefaultConfig("Signmill", "1")
	c.Info.Description = "Sign, verify and timestamp documents. Errors are RFC 9457 problems, each with a stable code."
	c.DocsPath, c.SchemasPath, c.CreateHooks = "", "", nil
	c.Components.SecuritySchemes = map[string]*huma.SecurityScheme{
		bearer: {Type: "http", Scheme: "bearer", Description: "An API token, or a JWT from the configured identity provider."},
	}
	return c
}

// route describes an operation. An empty scope leaves it open to all.
func route(method, path, id, scope, summary string) huma.Operation {
	op := huma.Operation{Method: method, Path: path, OperationID: id, Summary: summary, MaxBodyBytes: maxJSONBody}
	if scope != "" {
		op.Security = []map[string][]string{{bearer: {scope}}}
	}
	return op
}

const maxJSONBody = 2 << 20

// handle registers a handler that knows its caller, and whose errors become problems.
func handle[I, O any](s *Server, op huma.Operation, handler func(context.Context, *caller, *I) (*O, error)) {
	huma.Register(s.api, op, func(ctx context.Context, input *I) (*O, error) {
		c, _ := ctx.Value(callerKey{}).(*caller)
		output, err := handler(ctx, c, input)
		if err != nil {
			return nil, s.problemOf(ctx, op.OperationID, err)
		}
		return output, nil
	})
}

// reply is a response with a JSON body.
type reply[T any] struct{ Body T }

// change acts on a job or batch that the caller can find, and answers with its new state.
func change[T any](ctx context.Context, c *caller, id string, find func(context.Context, *caller, string) (T, error), act func(before T) error) (*reply[T], error) {
	found, err := find(ctx, c, id)
	if err == nil {
		err = act(found)
	}
	if err == nil {
		found, err = find(ctx, c, id)
	}
	return &reply[T]{found}, err
}
