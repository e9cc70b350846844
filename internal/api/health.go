package api

import (
	"context"
	"net/http"

	"github.com/signmill/signmill/fault"
)

func (s *Server) routeHealth() {
	type Health struct {
		OK bool `json:"ok"`
	}
	handle(s, route(http.MethodGet, "/healthz", "health", "", "Is the process alive?"),
		func(context.Context, *caller, *struct{}) (*reply[Health], error) {
			return &reply[Health]{Health{true}}, nil
		})
	handle(s, route(http.MethodGet, "/readyz", "readiness", "", "Do Redis and the store answer?"),
		func(ctx context.Context, _ *caller, _ *struct{}) (*reply[Health], error) {
			folder, _ := s.access.Load().config.LogFolder()
			if err := s.queue.Ping(ctx); err != nil {
				return nil, err
			}
			if err := s.store.Check(ctx, folder); err != nil {
				return nil, fault.New(fault.StoreUnavailable, "%w", err)
			}
			return &reply[Health]{Health{true}}, nil
		})
}
