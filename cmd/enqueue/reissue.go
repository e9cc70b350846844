package main

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"strings"

	"github.com/signmill/signmill/cmd/enqueue/internal/batch"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/tasks"
)

type reissueCommand struct {
	KeyID   string `arg:"" help:"The old key's id, as worker keys shows it."`
	Since   string `required:"" help:"From when: a date, or a time such as 2026-03-01T09:00:00Z." placeholder:"TIME"`
	Profile string `help:"Sign with this profile, and not each document's own." placeholder:"P"`
	DryRun  bool   `help:"List the documents, and do nothing."`
	destination
	output
}

func (c *reissueCommand) Run(ctx context.Context, g *cli.Globals) error {
	since, err := parseTime("--since", c.Since)
	if err != nil {
		return err
	}
	if since.IsZero() {
		return fault.New(fault.InvalidRequest, "--since is empty").WithHint("write it like 2026-03-01 or 2026-03-01T09:00:00Z")
	}
	if id, err := hex.DecodeString(c.KeyID); err != nil || len(id) != sha256.Size {
		return fault.New(fault.InvalidRequest, "%q is no key's id, which has 64 hex digits", c.KeyID).WithHint("copy it from worker keys")
	}
	if c.To == "" && !c.Overwrite && !c.DryRun {
		return fault.New(fault.InvalidRequest, "the new outputs need a destination").WithHint("pass --to DEST, or --overwrite to replace the old ones in the store")
	}
	if c.usesAPI(g) {
		return batch.NeedsConfig("reissue")
	}
	with := tasks.Job{To: c.To, Overwrite: c.Overwrite || c.To == "", Profile: c.Profile, Requester: requester()}
	return c.run(ctx, g, func(run *batch.Run) error {
		found, err := run.FindReissue(ctx, strings.ToLower(c.KeyID), since, with)
		if err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "the log has %d outputs that this key signed since then\n", found.Count()+found.Fetched)
		if err := c.sign(ctx, run, found); err != nil || found.Fetched == 0 {
			return err
		}
		return fault.New(fault.NoOutput, "%d of them went to local folders or through the API, where they cannot be replaced from here", found.Fetched).
			WithHint("run this again with --to DEST to get new ones")
	})
}

func (c *reissueCommand) sign(ctx context.Context, run *batch.Run, found *batch.Reissue) error {
	if found.Count() == 0 {
		return nil
	}
	if c.DryRun {
		return found.DryRun(ctx)
	}
	if err := c.prepare(run); err != nil {
		return err
	}
	return found.Submit(ctx, "reissue "+c.KeyID)
}
