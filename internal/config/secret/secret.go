// Package secret reads a PIN or password from where the operator keeps it.
//
// Start with [Source]. A config says where it is and never holds its value, and the value is read
// afresh each time it is needed, so it can be changed under a running program.
package secret

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/signmill/signmill/fault"
)

const (
	maxSize        = 64 << 10
	commandTimeout = 2 * time.Minute // long enough for a person to unlock a password manager
)

// ErrEmpty is the cause of a failure to read a source that holds nothing.
var ErrEmpty = errors.New("it is empty or not set")

// Source says where one secret is. Exactly one of File, Env, Command and Prompt is set.
type Source struct {
	File    string `yaml:"file,omitempty" json:"file,omitempty"`       // a file that holds it
	Env     string `yaml:"env,omitempty" json:"env,omitempty"`         // the name of an environment variable
	Command string `yaml:"command,omitempty" json:"command,omitempty"` // a shell command that prints it
	Prompt  bool   `yaml:"prompt,omitempty" json:"prompt,omitempty"`   // ask at the terminal

	// Label is what a prompt asks for, such as "PIN of token acme".
	Label string `yaml:"-" json:"-"`
}

// IsZero reports whether no source is named.
func (s Source) IsZero() bool { return s.count() == 0 }

// Validate refuses a source that sets none of its fields, or several.
func (s Source) Validate() error {
	if n := s.count(); n != 1 {
		return fault.New(fault.InvalidConfig, "a secret needs one source, and %d are given", n).
			WithHint("give exactly one of file, env, command and prompt")
	}
	return nil
}

func (s Source) count() (n int) {
	for _, set := range []bool{s.File != "", s.Env != "", s.Command != "", s.Prompt} {
		if set {
			n++
		}
	}
	return n
}

// String names the source for a message. It leaves out a command's text, which may hold secrets.
func (s Source) String() string {
	switch {
	case s.File != "":
		return "file " + s.File
	case s.Env != "":
		return "environment variable " + s.Env
	case s.Command != "":
		return "its command"
	default:
		return "the terminal"
	}
}

// Read returns the secret, without the byte-order mark and final blank lines that editors and
// shells add. Spaces on its own line are kept.
// A failure has code [fault.PINUnavailable] and never holds the value.
func (s Source) Read(ctx context.Context) (string, error) { return s.ReadWith(ctx) }

// ReadWith is [Source.Read], with further environment variables for a command, each as NAME=VALUE.
func (s Source) ReadWith(ctx context.Context, env ...string) (string, error) {
	if err := s.Validate(); err != nil {
		return "", err
	}
	var raw []byte
	var err error
	var hint string
	switch {
	case s.File != "":
		raw, err = readFile(s.File)
		hint = "put the secret alone in that file, readable by this user"
	case s.Env != "":
		raw = []byte(os.Getenv(s.Env))
		hint = "set that variable in this program's environment"
	case s.Command != "":
		raw, err = run(ctx, s.Command, env)
		hint = "run the command by hand to see why; it must print the secret alone"
	default:
		raw, err = ask(ctx, cmp.Or(s.Label, "PIN or password"))
		hint = "without a terminal, name a file, an environment variable or a command"
	}
	var value string
	if err == nil {
		value, err = clean(raw)
	}
	if err != nil {
		return "", fault.New(fault.PINUnavailable, "no %s from %s: %w", cmp.Or(s.Label, "secret"), s, err).WithHint("%s", hint)
	}
	return value, nil
}

// clean refuses what cannot be the secret, because a token counts every wrong attempt.
func clean(raw []byte) (string, error) {
	if len(raw) > maxSize {
		return "", fmt.Errorf("it is longer than %d KiB", maxSize>>10)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), raw)
	value, rest, _ := strings.Cut(strings.ReplaceAll(string(text), "\r", "\n"), "\n")
	switch {
	case err != nil || strings.ContainsRune(value, 0):
		return "", errors.New("it is not UTF-8 text, nor UTF-16 with a byte-order mark")
	case strings.TrimSpace(rest) != "":
		return "", errors.New("it has more than one line")
	case strings.TrimSpace(value) == "":
		return "", ErrEmpty
	}
	return value, nil
}

func readFile(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, errors.Unwrap(err) // the message names the file already
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, maxSize+1))
}

// run drops the command's standard error, which could carry the secret into a log.
func run(ctx context.Context, command string, env []string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", command)
	if runtime.GOOS == "windows" {
		cmd = exec.CommandContext(ctx, "cmd", "/C", command)
	}
	cmd.Env = append(os.Environ(), env...)
	cmd.Stderr = io.Discard
	cmd.WaitDelay = time.Second // an agent that the command starts may keep the pipes open
	out, err := cmd.Output()
	if errors.Is(err, exec.ErrWaitDelay) {
		err = nil
	}
	if ctx.Err() != nil { // which says more than "signal: killed"
		return nil, ctx.Err()
	}
	return out, err
}
