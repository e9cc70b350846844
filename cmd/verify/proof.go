package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/cmd/verify/internal/report"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/textfile"
)

// maxProof is far more than any proof, and spares reading a document that was given in its place.
const maxProof = 1 << 20

type proofCommand struct {
	File     string `arg:"" name:"file.proof" help:"The proof."`
	Document string `arg:"" optional:"" help:"The job's output or input. By default, the file beside the proof, if there is one."`
	logPinFlags
	JSON bool `help:"Print the result as JSON."`
}

// proofResult is what --json prints.
type proofResult struct {
	OK       bool   `json:"ok"`
	Document string `json:"document,omitempty"`
	Role     string `json:"role,omitempty"` // whether the document is the entry's output or input
	*audit.Inclusion
	Error *fault.Error `json:"error,omitempty"`
}

func (c *proofCommand) Run(ctx context.Context, globals *cli.Globals) error {
	settings, err := optionalConfig(globals.Config)
	if err != nil {
		return err
	}
	pins, err := c.load(settings)
	if err != nil {
		return err
	}
	if len(pins.Keys) == 0 {
		return fault.New(fault.InvalidRequest, "no log key is pinned, and anyone can make a proof with a key of their own").
			WithHint("pass --pin with the certificate of the log's key, which you get from the log's operator")
	}
	result := proofResult{Document: c.Document}
	if beside, ok := strings.CutSuffix(c.File, ".proof"); ok && c.Document == "" {
		if info, err := os.Stat(beside); err == nil && info.Mode().IsRegular() {
			result.Document = beside
		}
	}
	err = result.check(ctx, c.File, pins)
	if fault.CodeOf(err) == fault.InvalidConfig {
		return err
	}
	result.OK, result.Error = err == nil, fault.From(err)
	if !c.JSON {
		result.print(os.Stdout)
	} else if err := json.NewEncoder(os.Stdout).Encode(result); err != nil {
		return err
	}
	if !result.OK {
		return cli.Failed
	}
	return nil
}

func (r *proofResult) check(ctx context.Context, name string, pins audit.Pins) error {
	file, err := os.Open(name)
	if err != nil {
		return unreadable(err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxProof))
	if err != nil {
		return unreadable(err)
	}
	if text, err := textfile.Decode(data); err == nil {
		data = text
	}
	if r.Inclusion, err = audit.CheckProof(ctx, data, pins); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if r.Document == "" {
		return nil
	}
	switch digest, err := hashFile(r.Document); {
	case err != nil:
		return unreadable(err)
	case digest == r.Entry.OutputSHA256:
		r.Role = "output"
	case digest == r.Entry.InputSHA256:
		r.Role = "input"
	default:
		return fault.New(fault.InvalidSignature, "%s is neither the output nor the input of entry %d", r.Document, r.Entry.Index).
			WithHint("the document was changed, or the proof is another document's")
	}
	return nil
}

func (r *proofResult) print(w io.Writer) {
	if !r.OK {
		r.Error.Message = report.Plain(r.Error.Message)
		cli.Print(w, fmt.Errorf("FAILED: %w", r.Error))
		return
	}
	line := func(format string, args ...any) { fmt.Fprintln(w, report.Plain(fmt.Sprintf(format, args...))) }
	e := r.Entry
	if r.Document == "" {
		line("ok: entry %d is in the log %s; no document was compared with it", e.Index, r.Origin)
	} else {
		line("ok: %s is the %s of entry %d in the log %s", r.Document, r.Role, e.Index, r.Origin)
	}
	line("  %s job %s: %s, at %s", e.Kind, e.Job, strings.Join(strings.Fields(e.Outcome+" "+e.Verdict+" "+e.ErrorCode), ", "), e.Time.Format(time.RFC3339))
	if e.KeyID != "" {
		line("  key %s", e.KeyID)
	}
	if !r.AnchorTime.IsZero() {
		line("  in the log by %s, as a timestamp attests", r.AnchorTime.UTC().Format(time.RFC3339))
	}
}
