package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"os"
	"strings"
	"time"

	"github.com/signmill/signmill/client"
	"github.com/signmill/signmill/cmd/enqueue/internal/batch"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/queue"
)

// subject is the job or batch that a command is about.
type subject struct {
	ID string `arg:"" help:"The id of a job or batch."`
}

type statusCommand struct {
	subject
	Wait bool `help:"Wait until it has ended."`
	output
}

func (c *statusCommand) Run(ctx context.Context, g *cli.Globals) error {
	return c.manage(ctx, g, func(m batch.Manager, _ *batch.Run) error { return m.Show(ctx, c.ID, c.Wait) })
}

type retryCommand struct {
	subject
	Detach bool `help:"Return without waiting."`
	output
}

func (c *retryCommand) Run(ctx context.Context, g *cli.Globals) error {
	return c.manage(ctx, g, func(m batch.Manager, _ *batch.Run) error {
		n, err := m.Retry(ctx, c.ID)
		if err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "%d queued again\n", n)
		if c.Detach {
			return nil
		}
		return m.Show(ctx, c.ID, true)
	})
}

type cancelCommand struct {
	subject
	connection
}

func (c *cancelCommand) Run(ctx context.Context, g *cli.Globals) error {
	return output{connection: c.connection}.manage(ctx, g, func(m batch.Manager, _ *batch.Run) error {
		if strings.HasPrefix(c.ID, queue.BatchPrefix) {
			n, err := m.CancelBatch(ctx, c.ID)
			if err == nil {
				fmt.Printf("%d open jobs told to stop; any that are running will finish\n", n)
			}
			return err
		}
		result, err := m.Cancel(ctx, c.ID)
		if err == nil {
			fmt.Printf("%-9s %s\n", result.State, batch.Plain(result.Source))
		}
		return err
	})
}

type listCommand struct {
	Jobs      bool     `help:"Show jobs and not batches, as each flag that finds jobs does."`
	Tenant    string   `help:"Only this tenant's." placeholder:"NAME"`
	Limit     int      `default:"50" help:"The most to show; 0 for all."`
	Reference string   `group:"Finding jobs" help:"With this reference." placeholder:"TEXT"`
	Name      string   `group:"Finding jobs" help:"Whose source has this file name." placeholder:"NAME"`
	Batch     string   `group:"Finding jobs" help:"Of this batch." placeholder:"ID"`
	State     []string `group:"Finding jobs" enum:"queued,running,succeeded,failed,cancelled" help:"In these states." placeholder:"STATE"`
	Since     string   `group:"Finding jobs" help:"Queued or ended from this date or time on." placeholder:"TIME"`
	Until     string   `group:"Finding jobs" help:"Queued or ended before it." placeholder:"TIME"`
	output
}

func (c *listCommand) Run(ctx context.Context, g *cli.Globals) (err error) {
	query := client.Query{Reference: c.Reference, Name: c.Name, Batch: c.Batch, State: strings.Join(c.State, ",")}
	query.Since, err = parseTime("--since", c.Since)
	if err != nil {
		return err
	}
	query.Until, err = parseTime("--until", c.Until)
	if err != nil {
		return err
	}
	ofJobs := c.Jobs || query != client.Query{}
	if c.Report != "" && !ofJobs {
		return fault.New(fault.InvalidRequest, "--report holds jobs, not batches").WithHint("add --jobs")
	}
	query.Tenant = cmp.Or(c.Tenant, queue.AllTenants)
	return c.manage(ctx, g, func(m batch.Manager, run *batch.Run) error {
		if err := tellPauses(ctx, m, ""); err != nil {
			return err
		}
		if ofJobs {
			return printUpTo(c.Limit, "jobs", m.Find(ctx, query), run.Printer.List)
		}
		return printUpTo(c.Limit, "batches", m.Batches(ctx, query.Tenant), c.printBatch)
	})
}

func printUpTo[T any](limit int, what string, items iter.Seq2[T, error], show func(T) error) error {
	shown := 0
	for item, err := range items {
		if err != nil {
			return err
		}
		if shown == limit && limit > 0 {
			fmt.Fprintf(os.Stderr, "there are more %s; --limit 0 shows all\n", what)
			return nil
		}
		if err := show(item); err != nil {
			return err
		}
		shown++
	}
	if shown == 0 {
		fmt.Fprintf(os.Stderr, "no %s found\n", what)
	}
	return nil
}

func (c *listCommand) printBatch(b client.BatchStatus) error {
	if c.JSON {
		return json.NewEncoder(os.Stdout).Encode(b)
	}
	counts := fmt.Sprintf("%d succeeded", b.Succeeded)
	for i, n := range []int64{b.Failed, b.Cancelled, b.Open} {
		if n > 0 {
			counts += fmt.Sprintf(", %d %s", n, []string{"failed", "cancelled", "open"}[i])
		}
	}
	state, label := "open", b.Label
	if b.Done {
		state = "done"
	}
	if b.Tenant != "" {
		label = b.Tenant + ": " + label
	}
	_, err := fmt.Printf("%s  %s  %s  %s (%s)\n", b.ID, b.Created.UTC().Format(time.RFC3339), state, batch.Plain(label), counts)
	return err
}

// parseTime reads a flag's date or time. An empty text gives the zero time.
func parseTime(flag, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fault.New(fault.InvalidRequest, "%s %q is no time", flag, text).WithHint("write it like 2026-03-01 or 2026-03-01T09:00:00Z")
}

// pauseTarget holds the flags of pause and resume.
type pauseTarget struct {
	Tenant *string `help:"Only this tenant's jobs." placeholder:"NAME"`
	connection
}

func (p pauseTarget) change(ctx context.Context, g *cli.Globals, act func(batch.Manager, context.Context, string) error) error {
	tenant := queue.AllTenants
	if p.Tenant != nil {
		tenant = *p.Tenant
	}
	if tenant == "" { // from an unset variable, which must not stand for everyone
		return fault.New(fault.InvalidRequest, "--tenant is empty").WithHint("name a tenant, or leave the flag out for all jobs")
	}
	return output{connection: p.connection}.manage(ctx, g, func(m batch.Manager, _ *batch.Run) error {
		if err := act(m, ctx, tenant); err != nil {
			return err
		}
		return tellPauses(ctx, m, "nothing is paused")
	})
}

type pauseCommand struct{ pauseTarget }

func (c *pauseCommand) Run(ctx context.Context, g *cli.Globals) error {
	return c.change(ctx, g, batch.Manager.Pause)
}

type resumeCommand struct{ pauseTarget }

func (c *resumeCommand) Run(ctx context.Context, g *cli.Globals) error {
	return c.change(ctx, g, batch.Manager.Resume)
}

// tellPauses prints the pauses that are in force, or else a text if one is given.
func tellPauses(ctx context.Context, m batch.Manager, otherwise string) error {
	pauses, err := m.Pauses(ctx)
	if err != nil {
		return err
	}
	for _, p := range pauses {
		what := "tenant " + p.Tenant + " is"
		if p.Tenant == queue.AllTenants {
			what = "all jobs are"
		}
		line := what + " paused since " + p.Since.UTC().Format(time.RFC3339)
		if p.By != "" {
			line += ", by " + p.By
		}
		fmt.Fprintln(os.Stderr, batch.Plain(line))
	}
	if len(pauses) == 0 && otherwise != "" {
		fmt.Fprintln(os.Stderr, otherwise)
	}
	return nil
}
