package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/worker"
)

type checkCommand struct {
	RetryPIN bool `name:"retry-pin" help:"Allow one more attempt at a PIN that a token has refused."`
}

func (c checkCommand) Run(ctx context.Context, g *cli.Globals) error {
	cfg, err := config.Load(g.Config)
	if err != nil {
		return err
	}
	failed := false
	show := func(f worker.Finding) {
		printFinding(f)
		failed = failed || f.Err != nil
	}
	show(worker.Finding{Subject: "config", Detail: cfg.Path})
	worker.Check(ctx, cfg, c.RetryPIN, show)
	if failed {
		return cli.Failed
	}
	return nil
}

func printFinding(f worker.Finding) {
	state, text := "ok", f.Detail
	if f.Err != nil {
		var described strings.Builder
		cli.Print(&described, f.Err)
		state = "FAILED"
		text = strings.TrimPrefix(strings.TrimSpace(described.String()), f.Subject+": ")
	} else if f.Warning != "" {
		state, text = "warning", f.Warning
	}
	fmt.Printf("%-8s %s: %s\n", state, f.Subject, strings.ReplaceAll(text, "\n", "\n         "))
}
