package main

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/signmill/signmill/cmd/enqueue/internal/batch"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/tasks"
)

// subject is the job or batch that a command is about.
type subject struct {
	ID string `arg:"" help:"The id of a job or batch."`
}

func (s subject) isBatch() bool { return strings.HasPrefix(s.ID, queue.BatchPrefix) }

// show prints the subject's state now, or with wait once it has ended.
func (s subject) show(ctx context.Context, run *batch.Run, wait bool) error {
	if !s.isBatch() {
		get := run.Client.Get
		if wait {
			get = run.Client.Wait
		}
		result, err := get(ctx, s.ID)
		if err != nil {
			return err
		}
		return run.Printer.Print(result, false)
	}
	batch := run.Client.Batch(s.ID)
	status, err := batch.Status(ctx)
	if err != nil {
		return err
	}
	if wait {
		run.Printer.Progress.Expect(int(status.Total))
		return run.Follow(ctx, batch)
	}
	for query := (tasks.Query{Batch: s.ID, Limit: 250}); ; {
		page, next, err := run.Client.List(ctx, query)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, result := range page {
			if err := run.Printer.Print(result, false); err != nil {
				return err
			}
		}
		query.After = next
	}
}

type statusCommand struct {
	subject
	Wait bool `help:"Wait until it has ended."`
	output
}

func (c *statusCommand) Run(ctx context.Context, g *cli.Globals) error {
	return c.run(ctx, g, func(run *batch.Run) error { return c.show(ctx, run, c.Wait) })
}

type retryCommand struct {
	subject
	Detach bool `help:"Return without waiting."`
	output
}

func (c *retryCommand) Run(ctx context.Context, g *cli.Globals) error {
	return c.run(ctx, g, func(run *batch.Run) (err error) {
		n := 1
		if c.isBatch() {
			n, err = run.Client.Batch(c.ID).Retry(ctx)
		} else {
			err = run.Client.Retry(ctx, c.ID)
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "%d queued again\n", n)
		if c.Detach {
			return nil
		}
		return c.show(ctx, run, true)
	})
}

type cancelCommand struct{ subject }

func (c *cancelCommand) Run(ctx context.Context, g *cli.Globals) error {
	return output{}.run(ctx, g, func(run *batch.Run) error {
		if c.isBatch() {
			n, err := run.Client.Batch(c.ID).Cancel(ctx)
			if err == nil {
				fmt.Printf("%d open jobs told to stop; any that are running will finish\n", n)
			}
			return err
		}
		if err := run.Client.Cancel(ctx, c.ID); err != nil {
			return err
		}
		result, err := run.Client.Get(ctx, c.ID)
		if err == nil {
			fmt.Printf("%-9s %s\n", result.State, result.Source)
		}
		return err
	})
}
