package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/dev/devstack"
)

type devCommand struct {
	devstack.Options
	Command []string `arg:"" optional:"" help:"After --, a command to run against the stack, which then stops."`
}

func (c *devCommand) Run(ctx context.Context) error {
	stack, err := devstack.Start(ctx, c.Options, os.Stderr)
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted before the stack was up")
	}
	if err != nil {
		return err
	}
	if len(c.Command) == 0 {
		fmt.Print(stack.Describe())
		<-ctx.Done()
		return stack.Stop()
	}
	err = runUserCommand(ctx, c.Command)
	if err := stack.Stop(); err != nil {
		cli.Print(os.Stderr, fmt.Errorf("worker dev: %w", err)) // the status stays the command's
	}
	return err
}
