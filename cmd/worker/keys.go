package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"text/tabwriter"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/providers"
	"github.com/signmill/signmill/internal/pki/digest"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store/stores"
	"github.com/signmill/signmill/internal/worker"
)

type keysCommand struct {
	List   listKeysCommand  `cmd:"" default:"withargs" help:"Show each profile's keys, with their ids, scopes and windows."`
	Revoke revokeKeyCommand `cmd:"" help:"Stop every worker from signing with a key, for good."`
}

// fleet holds the state that all workers share: the queue and the revoked keys.
type fleet struct {
	config      *config.Config
	queue       *queue.Queue
	revocations *worker.Revocations
}

func openFleet(ctx context.Context, g *cli.Globals) (f fleet, err error) {
	f.config, err = config.Load(g.Config)
	if err != nil {
		return f, err
	}
	s, err := stores.Open(f.config)
	if err != nil {
		return f, err
	}
	folder, err := f.config.LogFolder()
	if err != nil {
		return f, err
	}
	f.revocations = worker.NewRevocations(s, folder)
	f.queue, err = queue.Open(ctx, f.config.Redis)
	return f, err
}

type listKeysCommand struct {
	JSON bool `help:"Print a line of JSON for each key."`
}

func (c listKeysCommand) Run(ctx context.Context, g *cli.Globals) error {
	f, err := openFleet(ctx, g)
	if err != nil {
		return err
	}
	revoked, err := f.revocations.List(ctx)
	if err != nil {
		return err
	}
	ring, err := keys.Open(ctx, f.config, f.queue, providers.Open)
	if err != nil {
		return err
	}
	defer ring.Close()

	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	if !c.JSON {
		fmt.Fprintln(table, "PROFILE\tSTATE\tFROM\tUNTIL\tEXPIRES\tSCOPE\tKEY ID")
	}
	for _, k := range ring.Describe(time.Now(), revoked) {
		if c.JSON {
			if err := json.NewEncoder(os.Stdout).Encode(k); err != nil {
				return err
			}
		} else if k.ID == "" {
			fmt.Fprintf(table, "%s\t%s\t\t\t\t\t%s\n", k.Profile, k.State, k.Problem)
		} else {
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", k.Profile, k.State, k.NotBefore.Format(time.DateOnly),
				k.NotAfter.Format(time.DateOnly), k.Expires.Format(time.DateOnly), k.Scope, k.ID)
		}
	}
	return table.Flush()
}

type revokeKeyCommand struct {
	KeyID  string `arg:"" help:"The key's id, as worker keys shows it."`
	Reason string `help:"Why, for the record." default:"key compromise"`
}

// Run needs no token, since the one that holds the key may be the one that is lost.
func (c revokeKeyCommand) Run(ctx context.Context, g *cli.Globals) error {
	id, ok := digest.SHA256(c.KeyID)
	if !ok {
		return fault.New(fault.InvalidRequest, "%q is no key id", c.KeyID).WithHint("copy all 64 digits from worker keys, or from key_id in the audit log")
	}
	f, err := openFleet(ctx, g)
	if err != nil {
		return err
	}
	if err := f.revocations.Revoke(ctx, f.queue, id, c.Reason); err != nil {
		return err
	}
	fmt.Printf("key %s is revoked: no job that starts from now on signs with it\n", id)
	fmt.Fprintf(os.Stderr, "next: have its certificate revoked, and sign its documents again with\n  enqueue reissue %s --since TIME --overwrite\n", id)
	return nil
}
