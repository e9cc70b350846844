// Package teststack runs "worker dev" for a test, with the real programs around it.
//
// Start with [Start] in a Go test, or with [Scripts] for transcripts.
package teststack

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store/s3"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/tasks"
)

// Stack is a running development stack.
type Stack struct {
	Dir    string   // its state
	Env    []string // the environment that it gives a command
	Config *config.Config
	Store  *s3.Store

	bin string
}

// Programs builds the programs and returns their folder.
func Programs(t testing.TB) (dir string) {
	for _, name := range []string{"worker", "enqueue", "api", "verify", "ca", "s3-server"} {
		dir = filepath.Dir(testrig.Program(t, name))
	}
	return dir
}

// Start starts a stack that ends with the test. The flags are those of "worker dev".
func Start(t testing.TB, flags ...string) *Stack {
	t.Helper()
	return StartWith(t, "", flags...)
}

// StartWith is Start with settings, in YAML, to lay over the stack's config.
func StartWith(t testing.TB, settings string, flags ...string) *Stack {
	t.Helper()
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "local.yaml"), []byte(settings), 0o600); err != nil {
		t.Fatal(err)
	}
	s, stop, err := start(Programs(t), dir, os.Environ(), flags)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(stop)
	return s
}

// start holds the stack open with a command that prints its environment and waits for its input
// to end, so the stack stops even if the test is killed.
func start(bin, dir string, env, flags []string) (s *Stack, stop func(), err error) {
	args := append(append([]string{"dev", "--dir", dir}, flags...), "--", "sh", "-c", `env -0; printf '\0'; cat`)
	var log bytes.Buffer
	cmd := exec.Command(filepath.Join(bin, "worker"), args...)
	cmd.Env, cmd.Stderr = env, &log
	stdin, _ := cmd.StdinPipe() // these fail only after Start
	stdout, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		return nil, nil, err
	}
	stop = func() {
		_ = stdin.Close()
		_ = cmd.Wait()
	}
	s = &Stack{Dir: dir, bin: bin}
	for variables := bufio.NewReader(stdout); ; {
		variable, err := variables.ReadString(0)
		if err != nil {
			stop()
			return nil, nil, fmt.Errorf("worker dev did not start: %s", &log)
		} else if variable == "\x00" {
			break
		}
		s.Env = append(s.Env, strings.TrimSuffix(variable, "\x00"))
	}
	s.Config, err = config.Load(s.Getenv("SIGNMILL_CONFIG"))
	if err == nil {
		settings := s.Config.S3
		settings.AccessKey, settings.SecretKey = s.Getenv("AWS_ACCESS_KEY_ID"), s.Getenv("AWS_SECRET_ACCESS_KEY")
		s.Store, err = s3.New(settings)
	}
	if err != nil {
		stop()
	}
	return s, stop, err
}

// Getenv returns a variable of the stack's environment.
func (s *Stack) Getenv(name string) string {
	for _, variable := range s.Env {
		if value, ok := strings.CutPrefix(variable, name+"="); ok {
			return value
		}
	}
	return ""
}

// Command prepares one of the programs to run against the stack.
func (s *Stack) Command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.bin, program), args...)
	cmd.Env = slices.Clone(s.Env)
	return cmd
}

// Run runs a program, requires its exit status, and returns its stdout.
func (s *Stack) Run(t testing.TB, status int, program string, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := s.Command(program, args...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if cmd.ProcessState.ExitCode() != status {
		t.Fatalf("%s %v: %v, want status %d\n%.2000s\n%.2000s", program, args, err, status, stdout, &stderr)
	}
	return stdout
}

// Client returns a client of the stack. It sets this process's environment, so the test cannot
// be parallel.
func (s *Stack) Client(t testing.TB) *tasks.Client {
	t.Helper()
	for _, variable := range s.Env {
		if name, value, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, value)
		}
	}
	client, err := tasks.Open(t.Context(), s.Config.Path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// Lines decodes a program's JSON Lines.
func Lines[T any](t testing.TB, output []byte) (values []T) {
	t.Helper()
	for line := range bytes.Lines(output) {
		var value T
		if err := json.Unmarshal(line, &value); err != nil {
			t.Fatalf("%v in %s", err, line)
		}
		values = append(values, value)
	}
	return values
}
