package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/cli/service"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/servertls"
)

type serveCommand struct {
	Listen  string `help:"The address to listen on, in place of api.listen." placeholder:"HOST:PORT"`
	Metrics string `help:"Serve Prometheus metrics at this address, in place of api.metrics." placeholder:"HOST:PORT"`
}

func (c serveCommand) Run(ctx context.Context, g *cli.Globals) error {
	cli.CollectLess()
	metricsAddress := func(cfg *config.Config) string { return cmp.Or(c.Metrics, cfg.API.Metrics) }
	s, err := service.Start("api", g.Config, metricsAddress)
	if err != nil {
		return err
	}
	defer s.Close()
	cfg := s.Config
	handler, err := api.New(ctx, cfg, s.Log, s.Telemetry)
	if err != nil {
		return err
	}
	listener, err := listen(cmp.Or(c.Listen, cfg.API.Listen), cfg.API)
	if err != nil {
		return fault.New(fault.InvalidConfig, "%s: api: %w", cfg.Path, err)
	}
	server := &http.Server{
		Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 32 << 10,
		ErrorLog: slog.NewLogLogger(s.Log.Handler(), slog.LevelDebug),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	reload := func(cfg *config.Config) error {
		// The TLS files take effect only at the next start, which is too late to learn that they are wrong.
		if _, err := servertls.Load(cfg.API); err != nil {
			return err
		}
		handler.Reload(cfg)
		return nil
	}
	s.Ready(reload, "address", listener.Addr().String())
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	// Requests in flight get as long to finish as a worker's jobs do.
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), cfg.Worker.Drain)
	defer cancel()
	return server.Shutdown(drain)
}

// listen opens the address, with TLS if the config has a certificate.
func listen(address string, c config.API) (net.Listener, error) {
	settings, err := servertls.Load(c)
	if err != nil {
		return nil, err
	}
	if settings == nil {
		return net.Listen("tcp", address)
	}
	return tls.Listen("tcp", address, settings)
}
