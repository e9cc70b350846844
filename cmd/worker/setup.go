package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/signmill/signmill/cmd/worker/internal/standalone"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/worker"
)

type setupCommand struct {
	Dir    string   `type:"path" help:"The directory for the config, the queue and the audit log." placeholder:"DIR"`
	Folder []string `type:"path" sep:"none" help:"A folder that jobs may read and write. Repeat it for several." placeholder:"PATH"`

	P12      string      `name:"p12" type:"path" help:"A .p12 or .pfx file, to import into a private SoftHSM2 token." placeholder:"FILE"`
	Password secretFlags `embed:"" prefix:"password-" xorprefix:"password-" set:"secret=the file's password"`
	tokenFlags
	serviceFlags
	URI         string `arg:"" optional:"" help:"With --module, the token or the key to sign with, if there are several; or a key in a key service."`
	Certificate string `type:"path" help:"The key's certificate and issuers, if its token or service lacks them." placeholder:"FILE"`

	TSA      string `name:"tsa" help:"A timestamp authority, which levels above B-B and archives need." placeholder:"URL"`
	TSARoots string `name:"tsa-roots" help:"Its root certificate, if that is not among the system's." placeholder:"FILE"`
	Level    string `help:"The least level of every signature: B-B, B-T, B-LT or B-LTA." placeholder:"L"`
	Listen   string `help:"The address of the API and the console. By default 127.0.0.1:8080, or a free port." placeholder:"HOST:PORT"`
}

// Run checks all that it can before it makes anything, and writes the config last. So after a
// failure it can be run again, with the same flags or with others.
func (c *setupCommand) Run(ctx context.Context) error {
	if err := c.askForMissing(ctx); err != nil {
		return err
	}
	settings, err := c.checkFlags()
	if err != nil {
		return err
	}
	source, err := c.keySource(ctx)
	if err != nil {
		return err
	}
	dir, err := standalone.Prepare(c.Dir)
	if err != nil {
		return err
	}
	defer dir.Close()
	if dir.Configured() {
		return c.runAgain(ctx, dir, source, settings)
	}
	settings.Seal, settings.Log, err = source(ctx, dir)
	if err != nil {
		return err
	}
	defer dir.DiscardDraft()
	cfg, err := dir.Draft(settings)
	if err != nil {
		return err
	}
	if err := trial(ctx, dir, cfg); err != nil {
		return fmt.Errorf("%w, so no config was written", err)
	}
	if err := dir.Commit(); err != nil {
		return err
	}
	fmt.Printf("\nWrote %s, which is yours to edit.\n", dir.ConfigPath())
	if c.TSA != "" && c.Level == "" {
		fmt.Println("A job gets a timestamp if it asks for --level B-T or above. The config's level sets that for all.")
	}
	c.suggestServing(settings.Folders)
	return nil
}

// runAgain takes in a new key or certificate, and says what the config lacks of what was asked.
func (c *setupCommand) runAgain(ctx context.Context, dir *standalone.Dir, source keySource, settings standalone.Settings) error {
	cfg, err := config.Load(dir.ConfigPath())
	if err != nil {
		return err
	}
	if _, err := dir.RunsRedis(cfg); err != nil {
		return err
	}
	if source != nil {
		settings.Seal, _, err = source(ctx, dir)
		if err != nil {
			return err
		}
	}
	edits, err := dir.Edits(cfg, settings)
	if err != nil {
		return err
	}
	fmt.Printf("%s exists, and stays as it is.\n", cfg.Path)
	if len(edits) > 0 {
		fmt.Printf("Not all that you asked for is in effect until you edit it and restart worker serve:\n\n%s\n\n", strings.Join(edits, "\n"))
	}
	if err := trial(ctx, dir, cfg); err != nil {
		return err
	}
	c.suggestServing(cfg.Folders)
	return nil
}

// checkFlags returns the settings that do not depend on the key.
func (c *setupCommand) checkFlags() (standalone.Settings, error) {
	s := standalone.Settings{TSA: c.TSA, Level: formats.Level(c.Level), Listen: c.Listen}
	invalid := func(format string, args ...any) *fault.Error { return fault.New(fault.InvalidRequest, format, args...) }
	switch {
	case c.Dir == "":
		return s, invalid("no directory is named").WithHint("pass --dir, such as --dir /var/lib/signmill")
	case c.Level != "" && !s.Level.Valid():
		return s, invalid("--level %s is not B-B, B-T, B-LT or B-LTA", c.Level)
	case c.TSA == "" && (c.TSARoots != "" || s.Level.Includes(formats.BT)):
		return s, invalid("--tsa-roots and levels above B-B need a timestamp authority").WithHint("name one with --tsa URL")
	}
	if c.TSA != "" {
		if err := (&config.TimestampAuthority{URL: c.TSA}).Validate(); err != nil {
			return s, invalid("--tsa: %w", err)
		}
	}
	var err error
	if c.TSARoots != "" {
		s.TSARoots, err = certs.LoadFile(c.TSARoots)
		if err != nil {
			return s, fmt.Errorf("--tsa-roots: %w", err)
		}
	}
	s.Folders, err = standalone.CheckFolders(c.Dir, c.Folder, os.Stderr)
	return s, err
}

// trial is worker check, which signs with each key and leaves nothing in the audit log.
func trial(ctx context.Context, dir *standalone.Dir, cfg *config.Config) error {
	ownRedis, err := dir.RunsRedis(cfg)
	if err != nil {
		return err
	}
	if ownRedis && !dir.InUse {
		redis, err := dir.StartRedis(ctx, io.Discard)
		if err != nil {
			return err
		}
		defer func() { _ = redis.Stop() }() // it holds nothing new that matters
	}
	fmt.Println("Making a trial signature, and checking the rest:")
	needsTimestamps := false
	for _, profile := range cfg.Profiles {
		needsTimestamps = needsTimestamps || profile.Level.Includes(formats.BT)
	}
	var failure *fault.Error
	worker.Check(ctx, cfg, false, func(f worker.Finding) {
		// Signing at B-B works without the authority, which may just be out of reach for now.
		if f.Err != nil && strings.HasPrefix(f.Subject, "timestamps") && !needsTimestamps {
			cause := fault.From(f.Err)
			f = worker.Finding{Subject: f.Subject, Warning: strings.TrimSpace("jobs above B-B cannot succeed yet: " + cause.Message + "\n" + cause.Hint)}
		}
		printFinding(f)
		if f.Err != nil && failure == nil {
			failure = fault.New(fault.CodeOf(f.Err), "the trial failed at %s", f.Subject).WithHint("fix what is marked FAILED, and run setup again")
		}
	})
	if failure != nil {
		return failure
	}
	return ctx.Err()
}

func (c *setupCommand) suggestServing(folders []string) {
	from, to := "FILE-OR-FOLDER", "FOLDER"
	if len(folders) > 1 {
		from, to = cli.Quote(folders[0]), cli.Quote(folders[1])
	}
	serve := cli.Program("worker") + " serve --dir " + cli.Quote(c.Dir)
	fmt.Printf("\nTo sign a folder:\n  %[1]s -- enqueue sign %[2]s --to %[3]s\nTo keep serving, with the API and the console:\n  %[1]s\n", serve, from, to)
}
