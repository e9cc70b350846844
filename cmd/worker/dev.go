package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/signmill/signmill/fault"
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
	} else if err != nil {
		return err
	}
	if len(c.Command) == 0 {
		fmt.Print(stack.Describe())
		<-ctx.Done()
		return stack.Stop()
	}
	err = runCommand(ctx, c.Command)
	if err := stack.Stop(); err != nil {
		cli.Print(os.Stderr, fmt.Errorf("worker dev: %w", err)) // the status stays the command's
	}
	return err
}

// runCommand passes signals on to a command, and returns its status as a shell would give it.
func runCommand(ctx context.Context, args []string) error {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(signals)
	if err := ctx.Err(); err != nil {
		return err
	}
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	if err := cmd.Start(); err != nil {
		return fault.New(fault.InvalidRequest, "%w", err).WithHint("give a program and its arguments; for a shell line, use: -- sh -c 'LINE'")
	}
	done := make(chan error, 1)
	go func() { done <- cmd.Wait() }()
	for {
		select {
		case received := <-signals:
			// A terminal sends Ctrl-C to the command too, and a second one would cut its clean-up short.
			var grace time.Duration
			if received == os.Interrupt {
				grace = 2 * time.Second
			}
			time.AfterFunc(grace, func() { _ = cmd.Process.Signal(received) })
		case err := <-done:
			exit, ok := errors.AsType[*exec.ExitError](err)
			if !ok {
				return err
			}
			if status := exit.Sys().(syscall.WaitStatus); status.Signaled() {
				return cli.Exit(128 + int(status.Signal()))
			}
			return cli.Exit(exit.ExitCode())
		}
	}
}
