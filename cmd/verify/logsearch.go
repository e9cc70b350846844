package main

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli/sheet"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/digest"
	"github.com/signmill/signmill/signing"
)

// logSearch picks the entries to print. Any of its flags implies --entries.
type logSearch struct {
	Entries  bool   `group:"Entries" help:"Print each entry as a line of JSON, and the result to stderr."`
	CSV      bool   `group:"Entries" help:"Print the entries as CSV."`
	Job      string `group:"Entries" placeholder:"ID" help:"Only those of this job or batch."`
	Document string `group:"Entries" placeholder:"FILE|SHA256" help:"Only those with this input or output."`
	Key      string `group:"Entries" placeholder:"CERT.pem|ID" help:"Only those of this key."`
	Since    string `group:"Entries" placeholder:"TIME" help:"Only those from this time or UTC day on."`
	Until    string `group:"Entries" placeholder:"TIME" help:"Only those up to this time, or to the end of this UTC day."`
}

// lister prints the entries that match a search.
type lister struct {
	job, document, key string
	since, until       time.Time

	write   func(audit.Entry) error
	flush   func() error
	matches int64
}

// lister returns nil if no entries are asked for.
func (s logSearch) lister(w io.Writer, always bool) (*lister, error) {
	if s == (logSearch{}) && !always {
		return nil, nil
	}
	l := &lister{job: strings.TrimSpace(s.Job)}
	var errs [4]error
	l.document, errs[0] = digestOrFile("--document", s.Document, hashFile)
	l.key, errs[1] = digestOrFile("--key", s.Key, keyIDOfFile)
	l.since, errs[2] = parseBound("--since", s.Since, 0)
	l.until, errs[3] = parseBound("--until", s.Until, 24*time.Hour-1)
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	if s.CSV {
		table := sheet.NewWriter(w, "index", "time", "kind", "job", "round", "outcome", "batch", "tenant", "requester",
			"source", "source_version", "output", "input_sha256", "output_sha256", "profile", "format", "level", "algorithm", "key_id",
			"error_code", "verdict", "trust_digest", "details")
		l.write, l.flush = func(e audit.Entry) error { return table.Row(cells(e)...) }, table.Flush
		return l, nil
	}
	buffered := bufio.NewWriter(w)
	encoder := json.NewEncoder(buffered)
	encoder.SetEscapeHTML(false)
	l.write, l.flush = func(e audit.Entry) error { return encoder.Encode(e) }, buffered.Flush
	return l, nil
}

func cells(e audit.Entry) []string {
	var details []byte
	if len(e.Details) > 0 {
		details, _ = json.Marshal(e.Details) // a map of strings always encodes
	}
	return []string{strconv.FormatInt(e.Index, 10), e.Time.Format(time.RFC3339Nano), string(e.Kind), e.Job, strconv.Itoa(e.Round), e.Outcome,
		e.Batch, e.Tenant, e.Requester, e.Source, e.SourceVersion, e.Output, e.InputSHA256, e.OutputSHA256,
		e.Profile, e.Format, e.Level, e.Algorithm, e.KeyID, e.ErrorCode, e.Verdict, e.TrustDigest, string(details)}
}

func (l *lister) visit(e audit.Entry) error {
	if l.job != "" && l.job != e.Job && l.job != e.Batch ||
		l.document != "" && l.document != e.InputSHA256 && l.document != e.OutputSHA256 ||
		l.key != "" && l.key != e.KeyID ||
		e.Time.Before(l.since) || !l.until.IsZero() && e.Time.After(l.until) {
		return nil
	}
	l.matches++
	return l.write(e)
}

func (l *lister) finish() error {
	if l.matches == 0 {
		fmt.Fprintln(os.Stderr, "no entry matches")
	}
	return l.flush()
}

// search lists entries without reading the whole log.
func (l *lister) search(ctx context.Context, log *audit.Log) error {
	for e, err := range log.Since(ctx, l.since) {
		if err == nil {
			err = l.visit(e)
		}
		if err != nil {
			return errors.Join(err, l.flush())
		}
	}
	return l.finish()
}

// digestOrFile reads a flag that is a SHA-256, or a file from which one follows.
func digestOrFile(flag, value string, ofFile func(name string) (string, error)) (string, error) {
	if sum, ok := digest.SHA256(value); ok || value == "" {
		return sum, nil
	}
	sum, err := ofFile(value)
	if err != nil {
		return "", fault.New(fault.InvalidRequest, "%s: %w", flag, err).WithHint("give a file, or all 64 hex digits")
	}
	return sum, nil
}

func hashFile(name string) (string, error) {
	file, err := os.Open(name)
	if err != nil {
		return "", err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return hex.EncodeToString(hash.Sum(nil)), err
}

func keyIDOfFile(name string) (string, error) {
	chain, err := certs.LoadFile(name)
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
