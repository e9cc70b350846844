package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"time"

	"github.com/signmill/signmill/internal/cli/sheet"
)

// lister prints the matches of a query, as JSON Lines or CSV.
type lister struct {
	query   *query
	write   func(match) error
	flush   func() error
	matches int64
}

func newLister(w io.Writer, asCSV bool, q *query) *lister {
	if asCSV {
		table := sheet.NewWriter(w, "index", "time", "kind", "job", "round", "outcome", "batch", "tenant", "requester",
			"source", "source_version", "output", "input_sha256", "output_sha256", "profile", "format", "level", "algorithm", "key_id",
			"error_code", "verdict", "trust_digest", "details", "archived")
		return &lister{query: q, write: func(m match) error { return table.Row(cells(m)...) }, flush: table.Flush}
	}
	buffered := bufio.NewWriter(w)
	encoder := json.NewEncoder(buffered)
	encoder.SetEscapeHTML(false)
	return &lister{query: q, write: func(m match) error { return encoder.Encode(m) }, flush: buffered.Flush}
}

func cells(m match) []string {
	// Neither holds anything but strings, so they always encode.
	var details, archived []byte
	if len(m.Details) > 0 {
		details, _ = json.Marshal(m.Details)
	}
	if len(m.Archived) > 0 {
		archived, _ = json.Marshal(m.Archived)
	}
	return []string{strconv.FormatInt(m.Index, 10), m.Time.Format(time.RFC3339Nano), string(m.Kind), m.Job, strconv.Itoa(m.Round), m.Outcome,
		m.Batch, m.Tenant, m.Requester, m.Source, m.SourceVersion, m.Output, m.InputSHA256, m.OutputSHA256,
		m.Profile, m.Format, m.Level, m.Algorithm, m.KeyID, m.ErrorCode, m.Verdict, m.TrustDigest, string(details), string(archived)}
}

func (l *lister) print(m match) error {
	l.matches++
	return l.write(m)
}

// finish ends the output of a search that returned err.
func (l *lister) finish(err error) error {
	if err == nil && l.matches == 0 {
		fmt.Fprintln(os.Stderr, "no entry matches")
	}
	return errors.Join(err, l.flush())
}
