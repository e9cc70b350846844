package compat

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
)

type outcome string

const (
	works   outcome = "works"
	refused outcome = "refused" // Signmill declines, and says why
	failed  outcome = "FAILED"
	notRun  outcome = "not run"
)

// A cell is the outcome of one step. One with no Step stands for all that were not reached.
type cell struct {
	Step    string
	Outcome outcome
	Reason  string
}

// A row is a subject while it runs. Servers that several steps share are started with its T.
type row struct {
	*testing.T
	steps []string
	file  string
}

// A step is one cell while it runs. It works unless it fails, or calls refuse or notRun.
type step struct {
	*testing.T
	cell cell
}

// step runs one of the subject's steps, and reports whether it works.
func (r *row) step(name string, run func(*step)) bool {
	r.Helper()
	if !slices.Contains(r.steps, name) {
		r.Fatalf("the subject does not list the step %q", name)
	}
	r.record(cell{Step: name, Outcome: failed}) // this stands if the process dies
	s := &step{cell: cell{Step: name, Outcome: works}}
	passed := r.Run(name, func(t *testing.T) {
		s.T = t
		run(s)
	})
	if !passed {
		return false
	}
	if s.Skipped() && s.cell.Outcome == works {
		s.cell.Outcome = notRun
	}
	r.record(s.cell)
	return s.cell.Outcome == works
}

// notRun ends the subject. The steps that are left show the reason.
func (r *row) notRun(format string, args ...any) {
	r.record(cell{Outcome: notRun, Reason: fmt.Sprintf(format, args...)})
	r.SkipNow()
}

// refuse ends a step that has checked that Signmill declines, with Signmill's reason.
func (s *step) refuse(format string, args ...any) { s.end(refused, fmt.Sprintf(format, args...)) }

// notRun ends a step that cannot be tried with this subject.
func (s *step) notRun(format string, args ...any) { s.end(notRun, fmt.Sprintf(format, args...)) }

func (s *step) end(how outcome, reason string) {
	s.cell.Outcome, s.cell.Reason = how, reason
	s.SkipNow()
}

// record appends a cell to the file that the parent process reads. A step's last cell counts.
func (r *row) record(c cell) {
	f, err := os.OpenFile(r.file, os.O_WRONLY|os.O_APPEND, 0)
	must.Succeed(r, err)
	defer f.Close()
	must.Succeed(r, json.NewEncoder(f).Encode(c))
}
