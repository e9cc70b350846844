// Package compat tries Signmill with other people's tokens, key services, stores and servers,
// and prints a table of subject by step for each kind. Run it with "make compat".
//
// To add a subject, call [register] from a file of its own. Each subject runs in a process of
// its own, so it may set the environment, and a module that crashes takes only its own row.
package compat

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/teststack"
)

var (
	enabled     = flag.Bool("compat", false, "run the subjects")
	only        = flag.String("only", "", "the subjects to run, separated by spaces or commas; all if empty")
	without     = flag.String("without", "", "subjects to show as not run, separated by spaces")
	installOnly = flag.Bool("install", false, "install what the subjects need, and run none")

	// TestCompat passes these to the process that it starts for a subject.
	childSubject = flag.String("subject", "", "the subject that this process runs")
	childCells   = flag.String("cells", "", "the file to which this process appends its cells")
)

// A subject is one row of a table.
type subject struct {
	table string   // the table's title
	name  string   // the row's title, and what ONLY= takes
	steps []string // the row's cells, in order; one that run does not reach is "not run"
	needs []need   // installed first; if that fails, no step is run

	// private gives the subject network, mount, IPC and process namespaces of its own, with only
	// loopback up. It is for servers that use fixed paths or listen on every address.
	private bool

	run func(*row)
}

var subjects []subject

// register adds a subject. Write: var _ = register(subject{…})
func register(s subject) bool {
	subjects = append(subjects, s)
	return true
}

func TestCompat(t *testing.T) {
	if !*enabled {
		t.Skip("run it with: make compat")
	}
	chosen := choose(t, *only)
	if *installOnly {
		for _, s := range chosen {
			if isLeftOut(s) {
				continue
			}
			if err := install(s.needs); err != nil {
				t.Errorf("%s: %v", s.name, err)
			}
		}
		return
	}
	teststack.Programs(t) // built once, before the subjects need them side by side
	results := make([]result, len(chosen))
	t.Cleanup(func() { fmt.Print(tables(results)) })
	for i, s := range chosen {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			results[i] = result{subject: s, rest: cell{Outcome: failed}}
			results[i] = runInChild(t, s)
		})
	}
}

func choose(t *testing.T, only string) []subject {
	names := strings.Fields(strings.ReplaceAll(only, ",", " "))
	if len(names) == 0 {
		return subjects
	}
	var chosen []subject
	for _, name := range names {
		chosen = append(chosen, named(t, name))
	}
	return chosen
}

func named(t *testing.T, name string) subject {
	var known []string
	for _, s := range subjects {
		if strings.EqualFold(s.name, name) {
			return s
		}
		known = append(known, s.name)
	}
	t.Fatalf("there is no subject %q; the subjects are %v", name, known)
	return subject{}
}

// unshare starts a command in namespaces of its own. All that the command starts ends with it.
var unshare = []string{"unshare", "--net", "--mount", "--ipc", "--pid", "--mount-proc", "--kill-child"}

// prepare installs what a subject needs, and returns the words to put before its command.
func prepare(s subject) (prefix []string, err error) {
	if !s.private {
		return nil, install(s.needs)
	}
	if err := install(append([]need{debian("iproute2")}, s.needs...)); err != nil {
		return nil, err
	}
	// The shell stays as process 1, where it reaps the daemons that end.
	prefix = slices.Concat(unshare, []string{"sh", "-c", `ip link set lo up && "$@"; exit $?`, "sh"})
	if output, err := exec.Command(prefix[0], slices.Concat(prefix[1:], []string{"true"})...).CombinedOutput(); err != nil {
		return nil, errors.New("it needs root, for namespaces of its own: " + lastLine(output, err))
	}
	return prefix, nil
}

func isLeftOut(s subject) bool { return slices.Contains(strings.Fields(*without), s.name) }

func runInChild(t *testing.T, s subject) result {
	if isLeftOut(s) {
		return result{subject: s, rest: cell{Outcome: notRun, Reason: "left out by WITHOUT"}}
	}
	prefix, err := prepare(s)
	if err != nil {
		return result{subject: s, rest: cell{Outcome: notRun, Reason: err.Error()}}
	}
	file := filepath.Join(t.TempDir(), "cells")
	must.Succeed(t, os.WriteFile(file, nil, 0o600))
	command := slices.Concat(prefix, []string{must.Get(os.Executable()), "-test.run=^TestSubject$", "-test.timeout=8m", "-subject", s.name, "-cells", file})
	output, err := exec.CommandContext(t.Context(), command[0], command[1:]...).CombinedOutput()

	r := result{subject: s, cells: map[string]cell{}, rest: cell{Outcome: notRun}}
	for _, c := range teststack.Lines[cell](t, must.Get(os.ReadFile(file))) {
		if c.Step == "" {
			r.rest = c
		} else {
			r.cells[c.Step] = c
		}
	}
	if err != nil {
		t.Errorf("%v\n%s", err, output)
		r.broke = true
	}
	return r
}

// TestSubject is the process that TestCompat starts for one subject.
func TestSubject(t *testing.T) {
	if *childSubject == "" {
		t.Skip("TestCompat starts it")
	}
	s := named(t, *childSubject)
	s.run(&row{T: t, steps: s.steps, file: *childCells})
}
