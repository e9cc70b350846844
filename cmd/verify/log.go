package main

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/textfile"
)

// checkpointWait is how long a live log gets to sign its newest entries. If the worker that writes
// the log has died, the next one must first wait five seconds for that worker's lease to end.
const checkpointWait = 10 * time.Second

type logCommand struct {
	Location string `arg:"" optional:"" help:"A downloaded copy's folder, or an s3:// or file:/// prefix. By default, the config's audit.location."`
	logPinFlags
	Checkpoint []string `placeholder:"FILE" sep:"none" xor:"kept,kept-proof" help:"A checkpoint kept from earlier, from which the log must have grown."`
	Save       string   `placeholder:"FILE" xor:"save,save-proof" help:"If all is well, write the newest checkpoint here, to keep."`
	Strict     bool     `xor:"strict,strict-proof" help:"Fail unless a pinned key has signed every entry, and the archives' manifests are there."`
	Quick      bool     `xor:"kept,save,strict" help:"Only search: use the index for --job and --document, and skip the checkpoints and what is older than --since."`
	Proof      string   `placeholder:"OUT.proof" xor:"kept-proof,save-proof,strict-proof" help:"Look up --document or --job in the index, and write the proof of its entry here."`
	JSON       bool     `help:"Print the result as JSON."`
	logSearch
}

func (c *logCommand) Run(ctx context.Context, globals *cli.Globals) error {
	settings, err := optionalConfig(globals.Config)
	if err != nil {
		return err
	}
	log, err := openLog(c.Location, settings)
	if err != nil {
		return err
	}
	query, err := c.query()
	if err != nil {
		return err
	}
	if c.Proof != "" {
		return c.prove(ctx, log, query, settings)
	}
	if c.Quick {
		list := newLister(os.Stdout, c.CSV, query)
		return list.finish(query.search(ctx, log, list.print))
	}
	opts, err := c.options(settings)
	if err != nil {
		return err
	}
	summary := os.Stdout
	var list *lister
	if c.logSearch != (logSearch{}) {
		list = newLister(os.Stdout, c.CSV, query)
		summary = os.Stderr
	}
	result := logResult{Pinned: len(opts.Pins.Keys) > 0}
	err = c.check(ctx, log, opts, list, &result)
	if list != nil {
		err = list.finish(err)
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

func (c *logCommand) options(settings *config.Config) (opts audit.CheckOptions, err error) {
	opts.Pins, err = c.load(settings)
	if err != nil {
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

// check reads the whole log, and the manifests that its entries name. The list may be nil.
func (c *logCommand) check(ctx context.Context, log *openedLog, opts audit.CheckOptions, list *lister, result *logResult) error {
	archives := log.archives()
	if list != nil {
		archives.Wanted = list.query.wantedRows()
	}
	// A manifest's damage is held back, since the entry that names it may itself turn out to be false.
	var manifestErr error
	opts.Visit = func(e audit.Entry) error {
		rows, err := archives.Check(ctx, e)
		if manifestErr == nil {
			manifestErr = err
		}
		if list == nil {
			return nil
		}
		return list.query.filter(e, rows, list.print)
	}
	if log.live && result.Pinned {
		opts.Wait = checkpointWait
	}
	var err error
	result.Report, err = log.Check(ctx, opts)
	result.Manifests = archives.Checked
	// A delete marker explains a missing file, and says how to get it back, so it is reported first.
	if log.checkVersions != nil && (err == nil || fault.CodeOf(err) == fault.LogDamaged) {
		altered := log.checkVersions(ctx)
		if fault.CodeOf(altered) == fault.AccessDenied {
			result.Warnings = append(result.Warnings, fault.From(altered).Message)
		} else if altered != nil {
			return altered
		}
	}
	if err != nil {
		return err
	}
	if manifestErr != nil {
		return manifestErr
	}
	if err := c.requireCheckpoints(result); err != nil {
		return err
	}
	// A copy of the log alone is still worth checking.
	if archives.Absent != nil && !c.Strict {
		result.Warnings = append(result.Warnings, fault.From(archives.Absent).Message)
		return nil
	}
	return archives.Absent
}

// requireCheckpoints fails without them, or removing them would be a way to pass without the key.
func (c *logCommand) requireCheckpoints(r *logResult) error {
	if c.Strict && r.Entries == 0 {
		return fault.New(fault.LogDamaged, "the log is empty, so the pinned key has signed nothing").
			WithHint("check the location; if jobs have ended there, the log was removed")
	}
	if r.Signed < r.Entries && (c.Strict || r.Pinned && r.Signed == 0) {
		damage := &audit.Damage{Index: r.Signed, Problem: unsigned(r.Report)}
		return fault.New(fault.LogDamaged, "%w", damage).WithHint("either the log's key has been out of the workers' reach, or checkpoints were removed")
	}
	return nil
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
