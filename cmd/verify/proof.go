package main

import (
	"context"
	"crypto"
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
	File     string `arg:"" name:"file.proof" help:"The proof, or a folder of proofs."`
	Document string `arg:"" optional:"" help:"The job's output or input, or a folder of them. By default, the file beside the proof."`
	logPinFlags
	JSON bool `help:"Print a line of JSON for each proof."`
}

// proofResult is what --json prints.
type proofResult struct {
	OK       bool   `json:"ok"`
	Document string `json:"document,omitempty"`
	Role     string `json:"role,omitempty"` // whether the document is the entry's output or input
	*audit.Inclusion
	Error *fault.Error `json:"error,omitempty"`
	File  string       `json:"file"` // the proof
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
	if info, err := os.Stat(c.File); err == nil && info.IsDir() {
		return c.checkFolder(ctx, pins)
	}
	result := proofResult{File: c.File, Document: c.Document}
	if beside, ok := documentOfProof(c.File); ok && c.Document == "" {
		if info, err := os.Stat(beside); err == nil && info.Mode().IsRegular() {
			result.Document = beside
		}
	}
	result.conclude(result.check(ctx, pins))
	if err := c.print(&result); err != nil {
		return err
	}
	if !result.OK {
		return cli.Failed
	}
	return nil
}

// documentOfProof takes the suffix off a proof's name. The console saves proofs with the longer one.
func documentOfProof(name string) (document string, isProof bool) {
	if document, ok := strings.CutSuffix(name, ".proof.json"); ok {
		return document, true
	}
	return strings.CutSuffix(name, ".proof")
}

func (c *proofCommand) print(r *proofResult) error {
	if r.Error != nil && r.Error.Code == fault.InvalidConfig { // the pins are at fault, not the proof
		return r.Error
	}
	if c.JSON {
		return json.NewEncoder(os.Stdout).Encode(r)
	}
	r.print(os.Stdout)
	return nil
}

func (r *proofResult) conclude(err error) { r.OK, r.Error = err == nil, fault.From(err) }

func (r *proofResult) check(ctx context.Context, pins audit.Pins) error {
	file, err := os.Open(r.File)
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
	r.Inclusion, err = audit.CheckProof(ctx, data, pins)
	if err != nil {
		return fmt.Errorf("%s: %w", r.File, err)
	}
	if r.Document == "" {
		return nil
	}
	digests, err := hashFile(r.Document, crypto.SHA256)
	if err != nil {
		return unreadable(err)
	}
	r.Role = roleOf(r.Entry, digests[crypto.SHA256])
	if r.Role == "" {
		return fault.New(fault.InvalidSignature, "%s is neither the output nor the input of entry %d", r.Document, r.Entry.Index).
			WithHint("the document was changed, or the proof is another document's")
	}
	return nil
}

// roleOf says what a document is to an entry, or returns "".
func roleOf(e audit.Entry, sha256 string) string {
	switch sha256 {
	case e.OutputSHA256:
		return "output"
	case e.InputSHA256:
		return "input"
	}
	return ""
}

func (r *proofResult) print(w io.Writer) {
	if !r.OK {
		r.Error.Message = report.Plain(r.Error.Message)
		cli.Print(w, fmt.Errorf("FAILED: %w", r.Error))
		return
	}
	summary := fmt.Sprintf("ok: %s is the %s of entry %d in the log %s", r.Document, r.Role, r.Entry.Index, r.Origin)
	if r.Document == "" {
		summary = fmt.Sprintf("ok: entry %d is in the log %s; no document was compared with it", r.Entry.Index, r.Origin)
	}
	fmt.Fprintln(w, report.Plain(summary))
	r.describe(w)
}

// describe prints what the proved entry says.
func (r *proofResult) describe(w io.Writer) {
	line := func(format string, args ...any) { fmt.Fprintln(w, report.Plain(fmt.Sprintf(format, args...))) }
	e := r.Entry
	line("  %s job %s: %s, at %s", e.Kind, e.Job, strings.Join(strings.Fields(e.Outcome+" "+e.Verdict+" "+e.ErrorCode), ", "), e.Time.Format(time.RFC3339))
	if e.KeyID != "" {
		line("  key %s", e.KeyID)
	}
	if !r.AnchorTime.IsZero() {
		line("  in the log by %s, as a timestamp attests", r.AnchorTime.UTC().Format(time.RFC3339))
	}
}
