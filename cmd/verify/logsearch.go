package main

import (
	"context"
	"crypto"
	"encoding/hex"
	"fmt"
	"hash"
	"io"
	"iter"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/cmd/verify/internal/report"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/digest"
	"github.com/signmill/signmill/internal/store/manifest"
	"github.com/signmill/signmill/signing"
)

// logSearch picks the entries to print. Any of its flags implies --entries.
type logSearch struct {
	Entries  bool   `group:"Entries" help:"Print each entry as a line of JSON, and the result to stderr."`
	CSV      bool   `group:"Entries" help:"Print the entries as CSV."`
	Job      string `group:"Entries" placeholder:"ID" help:"Only those of this job or batch."`
	Document string `group:"Entries" placeholder:"FILE|SHA256" help:"Only those with this input or output, and the runs that archived it."`
	Key      string `group:"Entries" placeholder:"CERT.pem|ID" help:"Only those of this key."`
	Since    string `group:"Entries" placeholder:"TIME" help:"Only those from this time or UTC day on."`
	Until    string `group:"Entries" placeholder:"TIME" help:"Only those up to this time, or to the end of this UTC day."`
}

// query is a logSearch with its flags read.
type query struct {
	job, key     string
	since, until time.Time

	// The document's digests in hex. A file has one for each hash on which an evidence record may rest.
	document map[crypto.Hash]string
}

// match is an entry that a search has found.
type match struct {
	audit.Entry
	Archived []archived `json:"archived,omitempty"` // what an archive run's manifest says of the document
}

type archived struct {
	Name   string         `json:"name"`
	Record string         `json:"record"`
	State  manifest.State `json:"state,omitempty"`
}

func (s logSearch) query() (*query, error) {
	q := &query{job: strings.TrimSpace(s.Job)}
	var err error
	q.document, err = documentDigests(s.Document)
	if err != nil {
		return nil, badDigestOrFile("--document", err)
	}
	q.key, err = keyID(s.Key)
	if err != nil {
		return nil, badDigestOrFile("--key", err)
	}
	q.since, err = parseBound("--since", s.Since, 0)
	if err != nil {
		return nil, err
	}
	q.until, err = parseBound("--until", s.Until, 24*time.Hour-1)
	return q, err
}

func (q *query) sha256() string { return q.document[crypto.SHA256] }

// wantedRows picks the rows of manifests whose object, or whose evidence record, is the document.
func (q *query) wantedRows() func(manifest.Row) bool {
	if q.document == nil {
		return nil
	}
	return func(row manifest.Row) bool {
		return row.Record == q.sha256() || row.Digest != "" && row.Digest == q.document[row.HashFunc()]
	}
}

// filter passes an entry on if it matches. The rows are the wanted ones that it vouches for.
func (q *query) filter(e audit.Entry, rows []manifest.Row, found func(match) error) error {
	switch {
	case q.job != "" && q.job != e.Job && q.job != e.Batch,
		q.document != nil && q.sha256() != e.InputSHA256 && q.sha256() != e.OutputSHA256 && len(rows) == 0,
		q.key != "" && q.key != e.KeyID,
		e.Time.Before(q.since),
		!q.until.IsZero() && e.Time.After(q.until):
		return nil
	}
	m := match{Entry: e}
	for _, row := range rows {
		m.Archived = append(m.Archived, archived{row.Name, e.Output + row.Name + manifest.RecordSuffix, row.State})
	}
	return found(m)
}

// search finds the matches, oldest first, without reading the whole log. Manifests have no index,
// so it reads them only for a document that no entry names.
func (q *query) search(ctx context.Context, log *openedLog, found func(match) error) error {
	matches := 0
	for e, err := range q.candidates(ctx, log.Log) {
		if err != nil {
			return err
		}
		err = q.filter(e, nil, func(m match) error {
			matches++
			return found(m)
		})
		if err != nil {
			return err
		}
	}
	if q.document == nil || matches > 0 {
		return nil
	}
	return q.searchArchives(ctx, log, found)
}

// candidates yields the entries that may match, by the narrowest way that the query offers.
func (q *query) candidates(ctx context.Context, log *audit.Log) iter.Seq2[audit.Entry, error] {
	if q.document != nil {
		return log.Find(ctx, audit.ByDocument(q.sha256()))
	}
	if q.job == "" {
		return log.Since(ctx, q.since)
	}
	return func(yield func(audit.Entry, error) bool) {
		isJob := false
		for e, err := range log.Find(ctx, audit.ByJob(q.job)) {
			isJob = true
			if !yield(e, err) {
				return
			}
		}
		if !isJob {
			log.Find(ctx, audit.ByBatch(q.job))(yield)
		}
	}
}

func (q *query) searchArchives(ctx context.Context, log *openedLog, found func(match) error) error {
	archives := log.archives()
	archives.Wanted = q.wantedRows()
	for e, err := range log.Find(ctx, audit.ByKind(audit.Archive)) {
		if err != nil {
			return err
		}
		rows, err := archives.Check(ctx, e)
		if err != nil {
			return err
		}
		if err := q.filter(e, rows, found); err != nil {
			return err
		}
	}
	if archives.Absent != nil {
		fmt.Fprintln(os.Stderr, "warning:", report.Plain(fault.From(archives.Absent).Message))
	}
	return nil
}

func badDigestOrFile(flag string, err error) error {
	return fault.New(fault.InvalidRequest, "%s: %w", flag, err).WithHint("give a file, or all 64 hex digits")
}

// documentDigests reads a flag that is a SHA-256 or a file. An empty one gives nil.
func documentDigests(value string) (map[crypto.Hash]string, error) {
	if value == "" {
		return nil, nil
	}
	if sum, ok := digest.SHA256(value); ok {
		return map[crypto.Hash]string{crypto.SHA256: sum}, nil
	}
	return hashFile(value, manifest.Hashes()...)
}

// hashFile returns a file's digests in hex.
func hashFile(name string, with ...crypto.Hash) (map[crypto.Hash]string, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var states []io.Writer
	for _, h := range with {
		states = append(states, h.New())
	}
	if _, err := io.Copy(io.MultiWriter(states...), file); err != nil {
		return nil, err
	}
	digests := map[crypto.Hash]string{}
	for i, h := range with {
		digests[h] = hex.EncodeToString(states[i].(hash.Hash).Sum(nil))
	}
	return digests, nil
}

// keyID reads a flag that is a key's id, or a file with its certificate.
func keyID(value string) (string, error) {
	if id, ok := digest.SHA256(value); ok || value == "" {
		return id, nil
	}
	chain, err := certs.LoadFile(value)
	if err != nil {
		return "", err
	}
	return signing.KeyID(chain[max(0, slices.IndexFunc(chain, isLeaf))]), nil
}

// parseBound reads a time, or a date to which it adds an offset. No text gives the zero time.
func parseBound(flag, text string, intoDay time.Duration) (time.Time, error) {
	if day, err := time.Parse(time.DateOnly, text); err == nil {
		return day.Add(intoDay), nil
	}
	t, err := parseTime(text)
	if err != nil && text != "" {
		return t, fault.New(fault.InvalidRequest, "%s %q is not a date, or a time with its zone", flag, text).WithHint("write 2030-01-31 or 2030-01-31T12:00:00Z")
	}
	return t, nil
}
