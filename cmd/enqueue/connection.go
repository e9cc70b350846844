package main

import (
	"context"
	"os"

	"github.com/signmill/signmill/client"
	"github.com/signmill/signmill/cmd/enqueue/internal/batch"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/backend"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/tasks"
)

// connection holds the flags by which a command reaches Signmill without a config.
type connection struct {
	API       string `name:"api" group:"Without a config" help:"Work through the HTTP API at this address. By default $SIGNMILL_API, if no config is named." placeholder:"URL"`
	TokenFile string `group:"Without a config" help:"A file with the API token. By default $SIGNMILL_TOKEN holds it." placeholder:"FILE"`
}

func (c connection) usesAPI(g *cli.Globals) bool {
	return c.API != "" || c.TokenFile != "" || g.Config == "" && os.Getenv("SIGNMILL_API") != ""
}

// connect gives a run the API, or else the Redis and store of the config.
func (c connection) connect(ctx context.Context, g *cli.Globals, run *batch.Run) (disconnect func(), err error) {
	if c.usesAPI(g) {
		run.API, err = c.client(ctx)
		return func() {}, err
	}
	run.Config, err = config.Load(g.Config)
	if err != nil && g.Config == "" {
		f := fault.From(err)
		return nil, f.WithHint("pass --api with the address of a server; or %s", f.Hint)
	}
	if err != nil {
		return nil, err
	}
	conn, err := backend.Open(ctx, run.Config)
	if err != nil {
		return nil, err
	}
	run.Store = conn.Store()
	run.Client = (*tasks.Client)(conn)
	return func() { _ = run.Client.Close() }, nil
}

func (c connection) client(ctx context.Context) (*client.Client, error) {
	if c.TokenFile == "" && os.Getenv("SIGNMILL_TOKEN") == "" {
		return nil, fault.New(fault.InvalidConfig, "no API token is given").WithHint("pass --token-file or set SIGNMILL_TOKEN; an operator makes one with: api token")
	}
	if c.TokenFile == "" {
		return client.New(c.API, "")
	}
	token, err := secret.Source{File: c.TokenFile}.Read(ctx)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "--token-file: %v", err)
	}
	return client.New(c.API, token)
}

// manage is run for a command about work that has been submitted.
func (o output) manage(ctx context.Context, g *cli.Globals, work func(batch.Manager, *batch.Run) error) error {
	return o.run(ctx, g, func(run *batch.Run) error { return work(run.Manager(requester()), run) })
}
