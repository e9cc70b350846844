package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/cmd/verify/internal/report"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
)

// logResult is what --json prints.
type logResult struct {
	OK bool `json:"ok"`
	audit.Report
	Pinned    bool         `json:"pinned"`              // the checkpoints' signatures were checked
	Manifests int          `json:"manifests,omitempty"` // how many manifests of archive runs were checked
	BadEntry  *int64       `json:"bad_entry,omitempty"`
	Error     *fault.Error `json:"error,omitempty"`
	Warnings  []string     `json:"warnings,omitempty"`
}

func (r *logResult) conclude(err error, pins audit.Pins) {
	r.OK, r.Error = err == nil, fault.From(err)
	if !r.OK {
		if damage, ok := errors.AsType[*audit.Damage](err); ok {
			r.BadEntry = &damage.Index
		}
		return
	}
	switch {
	case r.Entries == 0:
		r.Warnings = append(r.Warnings, "the log is empty")
	case !r.Pinned:
		r.Warnings = append(r.Warnings, "no log key is pinned, so whoever can write to the log could have rewritten it: pass --pin")
	case r.Signed < r.Entries:
		r.Warnings = append(r.Warnings, unsigned(r.Report)+" yet")
	}
	switch pinned := len(pins.Authorities) > 0; {
	case pinned && r.Anchors == 0 && r.Entries > 0:
		r.Warnings = append(r.Warnings, "the log has no anchor yet")
	case !pinned && r.Anchors > 0:
		r.Warnings = append(r.Warnings, "no timestamp authority is pinned, so the anchors' times are only claims: pass --tsa")
	}
}

func (r *logResult) print(w io.Writer, asJSON bool) error {
	switch {
	case asJSON:
		if err := json.NewEncoder(w).Encode(r); err != nil {
			return err
		}
	case !r.OK:
		r.Error.Message = report.Plain(r.Error.Message)
		cli.Print(w, fmt.Errorf("FAILED: %w", r.Error))
	default:
		fmt.Fprintf(w, "ok: %s in %s\n", counted(r.Entries, "entry", "entries"), counted(r.Segments, "segment", "segments"))
		if r.Checkpoints > 0 {
			fmt.Fprintf(w, "  signed up to entry %d, in %s\n", r.Signed-1, counted(r.Checkpoints, "checkpoint", "checkpoints"))
		}
		if r.Anchors > 0 {
			fmt.Fprintf(w, "  anchored up to entry %d, at %s\n", r.Anchored-1, r.AnchorTime.UTC().Format(time.RFC3339))
		}
		if r.Manifests > 0 {
			fmt.Fprintf(w, "  %s of archive runs, as logged\n", counted(int64(r.Manifests), "manifest", "manifests"))
		}
		for _, warning := range r.Warnings {
			fmt.Fprintln(w, "warning:", report.Plain(warning))
		}
	}
	if !r.OK {
		return cli.Failed
	}
	return nil
}

func counted(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}
