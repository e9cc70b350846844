package main

import (
	"cmp"
	"context"

	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/cli/service"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/worker"
)

type runCommand struct {
	Metrics string `help:"Serve Prometheus metrics at this address, in place of worker.metrics." placeholder:"HOST:PORT"`
}

func (c runCommand) Run(ctx context.Context, g *cli.Globals) error {
	metricsAddress := func(cfg *config.Config) string { return cmp.Or(c.Metrics, cfg.Worker.Metrics) }
	s, err := service.Start("worker", g.Config, metricsAddress)
	if err != nil {
		return err
	}
	defer s.Close()
	worker, err := worker.New(ctx, s.Config, s.Log, s.Telemetry)
	if err != nil {
		return err
	}
	s.Ready(func(cfg *config.Config) error { return worker.Reload(ctx, cfg) })
	return worker.Run(ctx)
}
