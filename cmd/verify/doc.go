package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"strings"
	"time"

	"github.com/signmill/signmill/cmd/verify/internal/report"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/cli/progress"
	"github.com/signmill/signmill/trust"
)

type docCommand struct {
	Files []string `arg:"" name:"file" help:"Signed documents, detached signatures, evidence records, or folders of them."`

	trustFlags `group:"Whom to trust"`

	At          string `placeholder:"TIME|claimed" help:"Validate at this date or RFC 3339 time, or at each signature's own claimed time."`
	Purpose     string `placeholder:"NAME" help:"What the documents are for, where the trust file limits signers by purpose."`
	Tenant      string `placeholder:"NAME" help:"The tenant that they are for."`
	Environment string `placeholder:"NAME" help:"The environment that they are for."`
	Peer        string `placeholder:"NAME" help:"Whom they are from, to look up pinned trust assertions."`

	Payload string `placeholder:"PATH" help:"What a detached signature covers, or a folder of such files. By default, the file beside it."`
	passwordFlags

	JSON bool   `help:"Print a line of JSON for each document."`
	HTML string `placeholder:"FILE" help:"Also write the results as one self-contained page; - for standard output."`
}

func (c *docCommand) Run(ctx context.Context, globals *cli.Globals) error {
	req := trust.Request{Purpose: c.Purpose, Tenant: c.Tenant, Environment: c.Environment, Peer: c.Peer, Claimed: c.At == "claimed"}
	var err error
	if c.At != "" && !req.Claimed {
		req.At, err = parseTime(c.At)
		if err != nil {
			return err
		}
	}
	password, err := c.password(ctx)
	if err != nil {
		return err
	}
	basis, err := c.load(ctx, globals.Config)
	if err != nil {
		return err
	}
	defer basis.modules.Close()
	files, err := newFinder(c.Payload, c.timeOnly(), c.HTML)
	if err != nil {
		return err
	}
	heading := report.Heading{Trust: basis.description, Digest: basis.verifier.Policy.Digest(), At: req.At, Claimed: req.Claimed}
	if req.At.IsZero() {
		heading.At = time.Now()
	}
	writers, closePage, err := c.writers(heading)
	if err != nil {
		return err
	}
	total := count(ctx, files.find(c.Files))
	files.onSuperseded = func(name string) {
		fmt.Fprintln(os.Stderr, report.Plain(name)+": superseded, since its object has changed; not checked")
	}
	inputs := files.find(c.Files)
	tally, err := write(inOrder(ctx, inputs, func(in input) *trust.Report {
		return validate(ctx, basis, in, password, req)
	}), total, writers)
	if ctx.Err() != nil {
		err = fault.New(fault.Cancelled, "interrupted after %d documents", tally.Total())
	}
	for _, w := range writers {
		if err == nil {
			err = w.Finish(tally)
		}
	}
	err = errors.Join(err, closePage())
	if err == nil && tally.Accepted < tally.Total() {
		return cli.Failed
	}
	return err
}

func count(ctx context.Context, inputs iter.Seq[input]) (n int) {
	for range inputs {
		n++
		if ctx.Err() != nil {
			break
		}
	}
	return n
}

func write(reports iter.Seq[*trust.Report], total int, writers []report.Writer) (tally report.Tally, err error) {
	meter := progress.Start()
	if total > 1 {
		meter.Expect(total)
	}
	defer meter.End()
	defer meter.Watch(func() string { return "" })()
	for r := range reports {
		tally.Count(r.Verdict)
		err := meter.Count(func() (err error) {
			for _, w := range writers {
				err = errors.Join(err, w.Add(r))
			}
			return err
		})
		if err != nil {
			return tally, err
		}
	}
	return tally, nil
}

// validate always gives a report: one bad file never stops its batch.
func validate(ctx context.Context, basis *basis, in input, password string, req trust.Request) *trust.Report {
	var r *trust.Report
	verdict := trust.Rejected
	err := in.open(func(parse formats.ParseFunc, src, payload formats.Source) (err error) {
		r, err = basis.verifier.Verify(ctx, parse, src, formats.ParseOptions{Payload: payload, Password: password}, req)
		verdict = trust.Indeterminate // an error here is not the document's fault
		return err
	})
	if err != nil {
		f := fault.From(err)
		r = &trust.Report{Verdict: verdict, Problem: trust.Problem{Code: f.Code, Message: f.Message, Hint: f.Hint}, Signatures: []trust.SignatureReport{}}
	}
	switch r.Code {
	case fault.PasswordRequired:
		r.Hint = passwordHint
	case fault.UnknownSigner:
		if basis.pinnedCA != "" {
			r.Hint = strings.TrimSuffix(fmt.Sprintf("%s is a CA's certificate, and its pin allows none of the signers below it; %s", basis.pinnedCA, r.Hint), "; ")
		}
	case fault.SourceNotFound:
		if in.payload != "" && r.Format != "" {
			r.Hint = fmt.Sprintf("%s is not there; name the signed file, or its folder, with --payload", in.payload)
		}
	}
	r.File = in.name
	return r
}

func parseTime(text string) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateOnly, "2006-01-02 15:04:05Z07:00", "2006-01-02 15:04:05 UTC"} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fault.New(fault.InvalidRequest, "--at %q is not a date, or a time with its zone", text).
		WithHint("write 2030-01-31, 2030-01-31T12:00:00Z or claimed")
}
