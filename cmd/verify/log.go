package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/store/stores"
	"github.com/signmill/signmill/internal/textfile"
)

// checkpointWait is how long a live log gets to sign its newest entries.
const checkpointWait = 3 * time.Second

type logCommand struct {
	Location string `arg:"" optional:"" help:"A downloaded copy's folder, or an s3:// prefix. By default, the config's audit.location."`
	logPinFlags
	Checkpoint []string `placeholder:"FILE" sep:"none" xor:"kept" help:"A checkpoint kept from earlier, from which the log must have grown."`
	Save       string   `placeholder:"FILE" xor:"save" help:"If all is well, write the newest checkpoint here, to keep."`
	Strict     bool     `xor:"strict" help:"Fail unless a pinned key has signed every entry."`
	Quick      bool     `xor:"kept,save,strict" help:"Only search: skip the checkpoints, and what is older than --since."`
	JSON       bool     `help:"Print the result as JSON."`
	logSearch
}

func (c *logCommand) Run(ctx context.Context, globals *cli.Globals) error {
	settings, err := optionalConfig(globals.Config)
	if err != nil {
		return err
	}
	log, live, err := c.open(settings)
	if err != nil {
		return err
	}
	list, err := c.lister(os.Stdout, c.Quick)
	if err != nil {
		return err
	}
	if c.Quick {
		return list.search(ctx, log)
	}
	opts, err := c.options(settings)
	if err != nil {
		return err
	}
	summary := os.Stdout
	if list != nil {
		opts.Visit, summary = list.visit, os.Stderr
	}
	result := logResult{Pinned: len(opts.Pins.Keys) > 0}
	result.Report, err = c.check(ctx, log, live, opts)
	if list != nil {
		err = errors.Join(err, list.finish())
	}
	if code := fault.CodeOf(err); code == fault.InvalidRequest || code == fault.InvalidConfig {
		return err
	}
	if err == nil && c.Save != "" {
		err = saveCheckpoint(c.Save, result.Checkpoint)
	}
	result.conclude(err, opts.Pins)
	return result.print(summary, c.JSON)
}

// open also reports whether the log may still be growing.
func (c *logCommand) open(settings *config.Config) (log *audit.Log, live bool, err error) {
	var prefix store.Ref
	switch {
	case c.Location == "" && settings.Path == "":
		err = fault.New(fault.InvalidRequest, "no log is named").WithHint("name a downloaded copy's folder or an s3:// prefix, or pass --config")
	case c.Location == "":
		prefix, err = settings.LogFolder()
	case strings.HasPrefix(c.Location, "s3://"):
		prefix, err = config.Folder(c.Location)
	default:
		for _, folder := range []string{"segments", "checkpoints"} {
			if _, err := os.Stat(filepath.Join(c.Location, folder)); err == nil {
				return audit.Open(audit.Folder(c.Location)), false, nil
			}
		}
		err = fault.New(fault.InvalidRequest, "%s holds no log", c.Location).WithHint("name the folder that has the folders segments and checkpoints")
	}
	if err != nil {
		return nil, false, err
	}
	objects, err := stores.Open(settings)
	if err != nil {
		return nil, false, err
	}
	return audit.Open(auditlog.New(objects, prefix, 0)), true, nil
}

func (c *logCommand) options(settings *config.Config) (opts audit.CheckOptions, err error) {
	if opts.Pins, err = c.load(settings); err != nil {
		return opts, err
	}
	if c.Strict && len(opts.Pins.Keys) == 0 {
		return opts, fault.New(fault.InvalidRequest, "--strict needs the log's key").WithHint("name its certificate with --pin")
	}
	for _, name := range c.Checkpoint {
		data, err := os.ReadFile(name)
		if err == nil {
			data, err = textfile.Decode(data)
		}
		if err != nil {
			return opts, fault.New(fault.InvalidRequest, "--checkpoint: %w", err)
		}
		// Mail and editors change the ends of lines, and a checkpoint has only the one kind.
		text := regexp.MustCompile(`[ \t]*(\r\n?|\n)`).ReplaceAllString(strings.TrimSpace(string(data)), "\n")
		opts.Kept = append(opts.Kept, []byte(text+"\n"))
	}
	return opts, nil
}

// check also insists on checkpoints, or removing them would be a way to pass without the key.
func (c *logCommand) check(ctx context.Context, log *audit.Log, live bool, opts audit.CheckOptions) (audit.Report, error) {
	var head audit.Head
	var headErr error
	required := func(entries int64) int64 {
		if c.Strict {
			return entries
		}
		return min(entries, int64(min(1, len(opts.Pins.Keys))))
	}
	if live {
		head, headErr = log.Head(ctx)
	}
	if need := required(head.Entries); headErr == nil && head.Signed < need {
		waiting, cancel := context.WithTimeout(ctx, checkpointWait)
		defer cancel()
		_, _ = log.Prover().Prove(waiting, need-1) // only to wait; Check tells what is wrong
	}
	found, err := log.Check(ctx, opts)
	if !live || headErr != nil {
		head.Entries = found.Entries
	}
	if err == nil && c.Strict && found.Entries == 0 {
		err = fault.New(fault.LogDamaged, "the log is empty, so the pinned key has signed nothing").WithHint("check the location; if jobs have ended there, the log was removed")
	}
	if err == nil && found.Signed < required(head.Entries) {
		damage := &audit.Damage{Index: found.Signed, Problem: unsigned(found)}
		err = fault.New(fault.LogDamaged, "%w", damage).WithHint("either the log's key has been out of the workers' reach, or checkpoints were removed")
	}
	return found, err
}

func unsigned(r audit.Report) string {
	return fmt.Sprintf("no checkpoint covers entries %d to %d", r.Signed, r.Entries-1)
}

// saveCheckpoint never leaves half a file, since the one that it replaces may be the only copy.
func saveCheckpoint(name, checkpoint string) error {
	if checkpoint == "" {
		return fault.New(fault.NotFound, "--save: the log has no checkpoint yet")
	}
	if err := durable.Replace(name, []byte(checkpoint), 0o644); err != nil {
		return fault.New(fault.InvalidRequest, "--save %s: %w", name, err)
	}
	return nil
}
