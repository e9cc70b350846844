package batch

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli/progress"
	"github.com/signmill/signmill/internal/cli/sheet"
	"github.com/signmill/signmill/tasks"
)

// Printer writes results to stdout and a report, and progress to stderr. It is safe for
// concurrent use.
type Printer struct {
	Progress *progress.Meter

	mu         sync.Mutex
	json       bool
	report     *sheet.Writer
	reportFile *os.File
	tally      map[string]int
	skipped    map[string]int // by reason
	earlier    int
	watching   bool
	failed     bool
	failures   map[string]fault.Code // by source, in a watch's latest round
}

// NewPrinter prints JSON Lines or text, and writes CSV to the report file if one is named.
func NewPrinter(asJSON bool, report string) (*Printer, error) {
	p := &Printer{json: asJSON, tally: map[string]int{}, skipped: map[string]int{}, Progress: progress.Start()}
	if report == "" {
		return p, nil
	}
	file, err := os.Create(report)
	if err != nil {
		return nil, fault.New(fault.InvalidRequest, "%w", err).WithHint("check --report")
	}
	// Excel reads a CSV file as UTF-8 only if it has a byte-order mark.
	if _, err := io.WriteString(file, "\ufeff"); err != nil {
		return nil, err
	}
	p.reportFile = file
	p.report = sheet.NewWriter(file, "source", "state", "output", "output_sha256", "verdict", "code", "message", "id", "audit_index", "key_id", "reference")
	return p, nil
}

// IsReport reports whether a file is the report that is being written.
func (p *Printer) IsReport(file string) bool {
	return p.reportFile != nil && filepath.Base(file) == filepath.Base(p.reportFile.Name()) && sameLocation(file, p.reportFile.Name())
}

// Print prints a result, which may be one that an earlier run had already reached.
func (p *Printer) Print(r tasks.Result, earlier bool) error {
	if r.Error != nil {
		message := r.Error.Message
		if r.Job.Source != "" { // the worker knows a local file only by its URL
			message = strings.ReplaceAll(message, strings.TrimSuffix(r.Job.Source, "/"), strings.TrimSuffix(r.Source, "/"))
		}
		r.Error = &tasks.Error{Code: r.Error.Code, Message: naming(r.Source, message), Hint: r.Error.Hint}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.tally[cmp.Or(r.Verdict, string(r.State))]++
	p.failed = p.failed || r.State.Ended() && !r.OK() && r.State != ready
	if p.watching && r.State == tasks.Failed && r.Error != nil {
		p.failures[r.Source] = r.Error.Code
	}
	if earlier {
		p.earlier++
	}
	return p.Progress.Count(func() error {
		if p.watching && earlier && r.OK() { // or each start would list the whole folder
			return nil
		}
		return p.write(r)
	})
}

// Skip counts a file that is left out for a reason.
func (p *Printer) Skip(reason string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.skipped[reason]++
}

// StartRound starts the counts and the clock afresh, for the files that a watch has found.
func (p *Printer) StartRound() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.watching = true
	p.failures = map[string]fault.Code{}
	p.Progress = progress.Start()
}

// failure returns the code with which a source failed in the latest round, or "".
func (p *Printer) failure(source string) fault.Code {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.failures[source]
}

// EndRound prints the round's summary, and brings the report up to date. A watch goes on after a
// failure, so Close no longer reports the round's.
func (p *Printer) EndRound() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.summarize()
	clear(p.tally)
	clear(p.skipped)
	p.earlier = 0
	p.failed = false
	if p.report == nil {
		return nil
	}
	return p.report.Flush()
}

func (p *Printer) write(r tasks.Result) error {
	problem := problemOf(r)
	if p.report != nil {
		index := ""
		if r.AuditIndex != nil {
			index = strconv.FormatInt(*r.AuditIndex, 10)
		}
		err := p.report.Row(r.Source, string(r.State), r.Output, r.OutputSHA256, r.Verdict, string(problem.Code), problem.Message, r.ID, index, r.KeyID, r.Reference)
		if err != nil {
			return err
		}
	}
	if p.json {
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetEscapeHTML(false)
		return encoder.Encode(r)
	}
	_, err := io.WriteString(os.Stdout, text(r, problem))
	return err
}

// naming makes a message name its source. A short local name may occur in one by chance.
func naming(source, message string) string {
	if strings.HasPrefix(message, source+": ") || remote(source) && strings.Contains(message, source) {
		return message
	}
	return source + ": " + message
}

// problemOf returns why a job failed or waits, or why its document was not accepted.
func problemOf(r tasks.Result) (problem tasks.Error) {
	if known := cmp.Or(r.Error, r.Waiting); known != nil {
		return *known
	}
	_ = json.Unmarshal(r.Report, &problem) // a report has the same keys, where it has any
	return problem
}

func text(r tasks.Result, problem tasks.Error) string {
	line := r.Source
	switch {
	case problem.Code != "":
		line = fmt.Sprintf("%s [%s]", naming(r.Source, problem.Message), problem.Code)
	case r.Output != "":
		line += " -> " + r.Output
	}
	lines := []string{fmt.Sprintf("%-9s %s", cmp.Or(r.Verdict, string(r.State)), line)}
	for _, what := range slices.Sorted(maps.Keys(r.Counts)) {
		lines = append(lines, fmt.Sprintf("          %d %s", r.Counts[what], what))
	}
	for _, name := range r.Changed {
		lines = append(lines, "          changed: "+name)
	}
	for _, name := range r.Missing {
		lines = append(lines, "          missing: "+name)
	}
	if problem.Hint != "" {
		lines = append(lines, "          hint: "+problem.Hint)
	}
	for _, warning := range r.Warnings {
		lines = append(lines, "          warning: "+warning)
	}
	var out strings.Builder
	for _, line := range lines {
		out.WriteString(Plain(line) + "\n")
	}
	return out.String()
}

// Plain keeps the control characters in a name from reaching the terminal.
func Plain(text string) string { return strings.Join(strings.FieldsFunc(text, unicode.IsControl), "?") }

// List prints a job that was found. It is not this run's, so its failure is not either.
func (p *Printer) List(r tasks.Result) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.json {
		heading := fmt.Sprintf("%s  %s  %s  %s", r.ID, r.Updated.UTC().Format(time.RFC3339), r.Operation, r.Reference)
		fmt.Println(Plain(strings.TrimSpace(heading)))
	}
	return p.write(r)
}

// Close ends the report, prints the summary, and reports whether every result was good.
func (p *Printer) Close() (ok bool, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.summarize()
	if p.report != nil {
		err = errors.Join(p.report.Flush(), p.reportFile.Close())
	}
	return !p.failed, err
}

func (p *Printer) summarize() {
	done, total := p.Progress.End()
	var outcomes, reasons, sentences []string
	for _, outcome := range []string{"succeeded", string(ready), "accepted", "indeterminate", "rejected", "failed", "cancelled", "queued", "running"} {
		if n := p.tally[outcome]; n > 0 {
			outcomes = append(outcomes, fmt.Sprintf("%d %s", n, outcome))
		}
	}
	if len(outcomes) > 0 {
		sentences = append(sentences, strings.Join(outcomes, ", ")+p.pace(done, total))
	}
	skipped := 0
	for _, reason := range slices.Sorted(maps.Keys(p.skipped)) {
		skipped += p.skipped[reason]
		reasons = append(reasons, fmt.Sprintf("%s: %d", reason, p.skipped[reason]))
	}
	if skipped > 0 {
		sentences = append(sentences, fmt.Sprintf("%d skipped (%s)", skipped, strings.Join(reasons, ", ")))
	}
	if len(sentences) > 0 {
		fmt.Fprintln(os.Stderr, strings.Join(sentences, "; "))
	}
}

func (p *Printer) pace(done, total int) string {
	switch elapsed := p.Progress.Elapsed().Round(100 * time.Millisecond); {
	case total == 0:
		return ""
	case p.earlier > 0:
		return fmt.Sprintf(" in %s; %d of them from an earlier run", elapsed, p.earlier)
	case done > smallRun:
		return fmt.Sprintf(" in %s, %.0f a second", elapsed, float64(done)/p.Progress.Elapsed().Seconds())
	default:
		return fmt.Sprintf(" in %s", elapsed)
	}
}
