package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/cmd/verify/internal/report"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/store/auditlog"
)

// proofWait is how long a live log gets to sign the entry that is to be proved.
const proofWait = 15 * time.Second

// prove writes the proof of a document's entry, or a job's.
func (c *logCommand) prove(ctx context.Context, log *openedLog, q *query, settings *config.Config) error {
	if q.document == nil && q.job == "" {
		return fault.New(fault.InvalidRequest, "--proof needs to know what to prove").WithHint("add --document FILE or --job ID")
	}
	if holdsOtherData(c.Proof) {
		return fault.New(fault.InvalidRequest, "--proof would overwrite %s, which is not an earlier proof", c.Proof).
			WithHint("name the file to write, as in --proof invoice.pdf.proof")
	}
	pins, err := c.load(settings)
	if err != nil {
		return err
	}
	entry, err := chooseEntry(ctx, log, q)
	if err != nil {
		return err
	}
	proof, err := proveEntry(ctx, log, entry.Index)
	if err != nil {
		return err
	}
	result := proofResult{OK: true, File: c.Proof, Inclusion: &audit.Inclusion{Entry: *entry}}
	if len(pins.Keys) == 0 {
		fmt.Fprintln(os.Stderr, "warning: no log key is pinned, so the proof's signature was not checked: pass --pin")
	} else {
		result.Inclusion, err = audit.CheckProof(ctx, proof, pins)
		if err != nil {
			return err
		}
	}
	if err := durable.Replace(c.Proof, proof, 0o644); err != nil {
		return fault.New(fault.InvalidRequest, "--proof %s: %w", c.Proof, err)
	}
	if q.document != nil {
		result.Document, result.Role = c.Document, roleOf(*entry, q.sha256())
	}
	if c.JSON {
		return json.NewEncoder(os.Stdout).Encode(result)
	}
	fmt.Println(report.Plain(fmt.Sprintf("wrote %s, the proof of entry %d", c.Proof, entry.Index)))
	result.describe(os.Stdout)
	return nil
}

func chooseEntry(ctx context.Context, log *openedLog, q *query) (*audit.Entry, error) {
	chosen := errors.New("no later entry is needed")
	choice := auditlog.Choice{OfDocument: q.document != nil}
	err := q.search(ctx, log, func(m match) error {
		switch {
		case len(m.Archived) > 0:
			// The entry holds only the digest of a manifest, so its proof would say nothing of the document.
			return fault.New(fault.NotFound, "no job has signed or verified it, but entry %d archived it", m.Index).
				WithHint("its proof is the evidence record %s; check that with verify doc", report.Plain(m.Archived[0].Record))
		case q.document == nil && m.Job != q.job:
			return fault.New(fault.InvalidRequest, "%s is a batch, and a proof is of one job", q.job).WithHint("add --document FILE")
		case choice.Offer(m.Entry):
			return chosen
		}
		return nil
	})
	if err != nil && !errors.Is(err, chosen) {
		return nil, err
	}
	if choice.Entry == nil {
		return nil, fault.New(fault.NotFound, "no entry matches").WithHint("a document must be just as a job read or wrote it: one changed byte makes another")
	}
	return choice.Entry, nil
}

func proveEntry(ctx context.Context, log *openedLog, index int64) ([]byte, error) {
	if log.live {
		ctx, cancel := context.WithTimeout(ctx, proofWait)
		defer cancel()
		return log.Prover().Prove(ctx, index)
	}
	head, err := log.Head(ctx)
	if err != nil {
		return nil, err
	}
	if head.Signed <= index {
		return nil, fault.New(fault.NotFound, "no checkpoint in this copy covers entry %d", index).WithHint("make a newer copy; a log without audit.key has no proofs")
	}
	return log.Prover().Prove(ctx, index)
}

// holdsOtherData reports whether a file exists, and is neither empty nor a proof.
func holdsOtherData(name string) bool {
	info, err := os.Stat(name)
	if err != nil {
		return false
	}
	if !info.Mode().IsRegular() {
		return true
	}
	file, err := os.Open(name)
	if err != nil {
		return true
	}
	defer file.Close()
	start, err := io.ReadAll(io.LimitReader(file, 64))
	return err != nil || len(start) > 0 && !bytes.Contains(start, []byte(`"signmill_proof"`))
}
