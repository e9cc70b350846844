package main

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/dev/servers"
)

// runUserCommand runs what follows "--" in worker dev and worker serve. It passes signals on, and
// returns the command's status as a shell would give it.
func runUserCommand(ctx context.Context, args []string) error {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(signals)
	if err := ctx.Err(); err != nil {
		return err
	}
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	p, err := servers.Spawn(cmd, syscall.SIGTERM)
	if err != nil {
		return fault.New(fault.InvalidRequest, "%w", err).WithHint("give a program and its arguments; for a shell line, use: -- sh -c 'LINE'")
	}
	for {
		select {
		case received := <-signals:
			// A terminal sends Ctrl-C to the command too, and a second one would cut its clean-up short.
			var delay time.Duration
			if received == os.Interrupt {
				delay = 2 * time.Second
			}
			time.AfterFunc(delay, func() { _ = p.Signal(received) })
		case <-p.Done():
			return shellStatus(p.Wait())
		}
	}
}

func shellStatus(err error) error {
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		return err
	}
	if status := exit.Sys().(syscall.WaitStatus); status.Signaled() {
		return cli.Exit(128 + int(status.Signal()))
	}
	return cli.Exit(exit.ExitCode())
}
