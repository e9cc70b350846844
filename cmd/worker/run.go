package main

import (
	"cmp"
	"context"
	"os"
	"runtime"

	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/cli/service"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/worker"
)

type runCommand struct {
	Metrics string `help:"Serve Prometheus metrics at this address, in place of worker.metrics." placeholder:"HOST:PORT"`
}

func (c runCommand) Run(ctx context.Context, g *cli.Globals) error {
	allowForBlockingCalls()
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

// allowForBlockingCalls lets Go run two more threads than there are cores. A thread that waits in a
// token's library or for the disk keeps its turn until the runtime notices, and on two cores that
// left them idle for a tenth of the time. GOMAXPROCS in the environment overrides it.
func allowForBlockingCalls() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2)
	}
}
