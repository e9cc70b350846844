package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/signmill/signmill/cmd/worker/internal/standalone"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/cli/service"
)

type serveCommand struct {
	Dir     string   `required:"" type:"path" help:"The directory that worker setup made." placeholder:"DIR"`
	Command []string `arg:"" optional:"" help:"After --, a command to run against the services, which then stop."`
}

func (c *serveCommand) Run(ctx context.Context) error {
	// Caught from the start, so that a reload during start-up does not end the process.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	// With this, a closed stderr is a failed write and not the end of the services.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	dir, err := standalone.Open(c.Dir)
	if err != nil {
		return err
	}
	defer dir.Close()
	server, err := standalone.Start(ctx, dir, len(c.Command) > 0, os.Stderr)
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted before the services were up")
	}
	if err != nil {
		return err
	}
	go func() {
		for range hangups {
			server.Reload()
		}
	}()
	service.NotifyReady()
	if len(c.Command) == 0 {
		fmt.Print(server.Describe())
		<-ctx.Done()
		return server.Stop()
	}
	status := server.Export()
	if status == nil {
		status = runUserCommand(ctx, c.Command)
	}
	if err := server.Stop(); err != nil {
		cli.Print(os.Stderr, fmt.Errorf("worker serve: %w", err)) // the status stays the command's
	}
	return status
}
