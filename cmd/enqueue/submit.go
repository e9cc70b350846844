package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/user"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/signmill/signmill/cmd/enqueue/internal/batch"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/tasks"
)

// sources holds the flags of every command that submits a batch.
type sources struct {
	Sources   []string `arg:"" optional:"" name:"source" help:"Files, folders, or s3:// or file:/// objects and prefixes."`
	List      string   `help:"A CSV or JSON Lines file with a source, and any options, for each document." placeholder:"FILE"`
	Profile   string   `help:"The profile to use." placeholder:"P"`
	Tenant    string   `help:"Submit the jobs as this tenant." placeholder:"NAME"`
	Priority  string   `help:"high, normal or bulk. By default bulk past 20 documents."`
	Nonce     string   `help:"Any text, to have work done again that the same command has done before." placeholder:"TEXT"`
	Reference string   `help:"Your own name for the work, by which enqueue list finds its jobs." placeholder:"TEXT"`
	Detach    bool     `help:"Print the batch's id and return without waiting."`
	output

	selection batch.Selection
}

// globs holds the flags of every command that works file by file.
type globs struct {
	Include []string `sep:"none" help:"Take only the files that match. May be repeated." placeholder:"GLOB"`
	Exclude []string `sep:"none" help:"Skip the files and folders that match. May be repeated." placeholder:"GLOB"`
}

// suffix is a flag's value that may start with one hyphen, as -signed does.
type suffix string

// Decode implements kong.MapperValue.
func (s *suffix) Decode(ctx *kong.DecodeContext) error {
	token := ctx.Scan.Pop()
	text, _ := token.Value.(string)
	if text == "" || strings.HasPrefix(text, "--") && token.Type != kong.FlagValueToken {
		return errors.New("it needs a text, such as -signed")
	}
	*s = suffix(text)
	return nil
}

// destination holds the flags of every command that writes outputs.
type destination struct {
	To        string `help:"A folder or s3:// prefix for the outputs." placeholder:"DEST"`
	Overwrite bool   `help:"Replace files or objects that other work has put there."`
	Proof     bool   `help:"Write a proof of its entry in the audit log beside each output."`
}

func (d destination) prepare(run *batch.Run) error {
	if !d.Proof || run.API != nil {
		return nil
	}
	log, err := run.Log()
	run.Prover = log.Prover()
	return err
}

type signCommand struct {
	sources
	destination
	globs
	Suffix suffix        `help:"Put this before each output's extension. Without --to, write beside the source." placeholder:"TEXT"`
	Watch  bool          `help:"Keep running, and sign files as they arrive."`
	Settle time.Duration `default:"2s" help:"With --watch, how long a file must stay unchanged to count as complete."`

	Format   string    `help:"auto, pades, xades, xades-detached, cades, cades-attached, cades-parallel, asic-e, asic-s, jades, jades-attached, jws, raw or pack." placeholder:"F"`
	Level    string    `help:"B-B, B-T, B-LT or B-LTA." placeholder:"L"`
	DryRun   bool      `help:"Say what would be signed and what refused, and do nothing."`
	Field    fieldName `help:"The empty signature field to sign." group:"PDF" placeholder:"NAME"`
	Certify  int       `help:"Certify, allowing 1 no changes, 2 forms and signatures, 3 annotations too." group:"PDF" placeholder:"N"`
	Reason   string    `help:"Why it is signed." group:"PDF" placeholder:"TEXT"`
	Location string    `help:"Where it is signed." group:"PDF" placeholder:"TEXT"`
	Contact  string    `help:"How to reach the signer." group:"PDF" placeholder:"TEXT"`
	sealFlags
	Series        string `help:"The name that this pack's versions share." group:"Pack" placeholder:"NAME"`
	SeriesVersion int64  `help:"This pack's version; verifiers refuse a lower one afterwards." group:"Pack" placeholder:"N"`
}

func (c *signCommand) Run(ctx context.Context, g *cli.Globals) error {
	job := tasks.Job{Operation: tasks.Sign}
	plan.Fill(&job, *c)
	if err := c.applySeal(&job); err != nil {
		return err
	}
	c.selection = batch.Selection{Include: c.Include, Exclude: c.Exclude, Suffix: string(c.Suffix)}
	switch {
	case c.Watch && (c.DryRun || c.Detach):
		return fault.New(fault.InvalidRequest, "--watch keeps running and signs").WithHint("leave out --dry-run and --detach")
	case (c.Watch || c.DryRun) && c.usesAPI(g):
		return batch.NeedsConfig("--watch or --dry-run")
	case c.Watch:
		return c.start(ctx, g, job, c.destination, func(run *batch.Run, requests []tasks.Job) error {
			return run.Watch(ctx, c.label(job), requests, c.Settle)
		})
	case c.DryRun:
		return c.start(ctx, g, job, c.destination, func(run *batch.Run, requests []tasks.Job) error {
			return run.DryRun(ctx, requests)
		})
	}
	return c.submit(ctx, g, job, c.destination)
}

// signed holds the flag of every command whose sources are signed already.
type signed struct {
	Payload string `help:"What detached signatures cover: a file, or a folder or prefix to look in. By default beside each." placeholder:"PATH"`
}

// verifying holds the flags of every command that verifies.
type verifying struct {
	signed
	Trust   string `help:"The name of a trust file in the worker's config." placeholder:"NAME"`
	Purpose string `help:"What the signers must be allowed to sign." placeholder:"TEXT"`
}

type verifyCommand struct {
	sources
	globs
	verifying
}

func (c *verifyCommand) Run(ctx context.Context, g *cli.Globals) error {
	c.selection = batch.Selection{Include: c.Include, Exclude: c.Exclude}
	return c.submit(ctx, g, tasks.Job{Operation: tasks.Verify, Payload: c.Payload, Trust: c.Trust, Purpose: c.Purpose}, destination{})
}

type extendCommand struct {
	sources
	globs
	destination
	signed
	Level string `help:"B-T, B-LT or B-LTA." required:"" placeholder:"L"`
}

func (c *extendCommand) Run(ctx context.Context, g *cli.Globals) error {
	c.selection = batch.Selection{Include: c.Include, Exclude: c.Exclude}
	return c.submit(ctx, g, tasks.Job{Operation: tasks.Extend, Payload: c.Payload, Level: c.Level}, c.destination)
}

type archiveCommand struct {
	sources
	To   string `required:"" help:"An s3:// prefix or a folder for the evidence records." placeholder:"DEST"`
	Hash string `help:"sha256, sha384 or sha512. Records that rest on a weaker hash are moved to it." placeholder:"H"`
}

func (c *archiveCommand) Run(ctx context.Context, g *cli.Globals) error {
	return c.submit(ctx, g, tasks.Job{Operation: tasks.Archive, Hash: c.Hash}, destination{To: c.To})
}

type chainCommand struct {
	sources
	globs
	destination
	verifying
}

func (c *chainCommand) Run(ctx context.Context, g *cli.Globals) error {
	c.selection = batch.Selection{Include: c.Include, Exclude: c.Exclude}
	return c.submit(ctx, g, tasks.Job{Operation: tasks.Chain, Payload: c.Payload, Trust: c.Trust, Purpose: c.Purpose}, c.destination)
}

func (s *sources) submit(ctx context.Context, g *cli.Globals, job tasks.Job, dest destination) error {
	if s.Detach && dest.Proof {
		return fault.New(fault.InvalidRequest, "--proof has to wait for the results").WithHint("leave out --detach")
	}
	return s.start(ctx, g, job, dest, func(run *batch.Run, requests []tasks.Job) error {
		if run.API != nil {
			return run.SubmitThroughAPI(ctx, requests, batch.APIOptions{Label: s.label(job), Wait: !s.Detach, Proof: dest.Proof})
		}
		batch, err := run.Submit(ctx, s.label(job), requests, !s.Detach)
		if err != nil || !s.Detach {
			return err
		}
		fmt.Println(batch.ID)
		if run.Downloads(requests[0].Tenant, requests[0].To) {
			fmt.Fprintln(os.Stderr, "to download the outputs, run the same command without --detach")
		}
		return nil
	})
}

// start reads the requests, connects, and does a command's work on them.
func (s *sources) start(ctx context.Context, g *cli.Globals, job tasks.Job, dest destination, work func(*batch.Run, []tasks.Job) error) error {
	requests, err := s.requests(job, dest)
	if err != nil {
		return err
	}
	return s.run(ctx, g, func(run *batch.Run) error {
		run.Selection = s.selection
		if err := dest.prepare(run); err != nil {
			return err
		}
		return work(run, requests)
	})
}

// label describes the batch for people.
func (s *sources) label(job tasks.Job) string {
	return fmt.Sprintf("%s %.200s", job.Operation, strings.TrimSpace(strings.Join(s.Sources, " ")+" "+s.List))
}

func (s *sources) requests(job tasks.Job, dest destination) (requests []tasks.Job, err error) {
	job.To, job.Overwrite = dest.To, dest.Overwrite
	job.Profile, job.Tenant, job.Priority, job.Nonce = s.Profile, s.Tenant, tasks.Priority(s.Priority), s.Nonce
	job.Requester, job.Reference = requester(), s.Reference
	if s.List != "" {
		requests, err = batch.ReadList(s.List, job)
		if err != nil {
			return nil, err
		}
	}
	for _, job.Source = range s.Sources {
		requests = append(requests, job)
	}
	if len(requests) == 0 {
		return nil, fault.New(fault.InvalidRequest, "no source is named").WithHint("name a file, a folder or an s3:// address, or pass --list")
	}
	if report, err := os.Stat(s.Report); err == nil {
		for _, input := range append(requests, tasks.Job{Source: s.List}) {
			if info, err := os.Stat(input.Source); err == nil && os.SameFile(info, report) {
				return nil, fault.New(fault.InvalidRequest, "the report would replace %s", input.Source).WithHint("give --report another name")
			}
		}
	}
	return requests, nil
}

// requester names the user for the audit log. Nothing checks it: anyone whom Redis admits may claim any name.
func requester() string {
	if account, err := user.Current(); err == nil {
		return "enqueue:" + account.Username
	}
	return "enqueue"
}
