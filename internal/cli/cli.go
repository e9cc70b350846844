// Package cli is what the programs share: flags, signals, messages and exit status.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"
	"github.com/willabides/kongplete"

	"github.com/signmill/signmill/fault"
)

// Exit ends a program with a status and no further message.
type Exit int

// The statuses other than success.
const (
	Failed Exit = 1 // a job failed, or a check did not accept
	Usage  Exit = 2 // the command line or the config is wrong
)

func (e Exit) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

// Globals are the flags of every program that reads the config. A command's Run method may
// take a *Globals and a context.Context.
type Globals struct {
	Config  string           `help:"The config file." env:"SIGNMILL_CONFIG" placeholder:"FILE"`
	Version kong.VersionFlag `help:"Print the version and exit."`
}

// Main parses the command line into grammar, runs the chosen command and exits. The command's
// context ends at the first SIGINT or SIGTERM; a second one ends the process.
func Main(name, description string, grammar any, globals *Globals) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // restores the default action for the second signal
	parser := kong.Must(grammar, kong.Name(name), kong.Description(description),
		kong.Vars{"version": name + " " + Version()}, kong.BindTo(ctx, (*context.Context)(nil)), kong.Bind(globals),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}))
	kongplete.Complete(parser)
	command, err := parser.Parse(os.Args[1:])
	if err != nil {
		err = fault.New(fault.InvalidRequest, "%w", err).WithHint("%ssee %s --help", missingCommand(err), Program(name))
	} else {
		err = command.Run()
	}
	os.Exit(int(finish(name, err)))
}

// missingCommand returns the start of a hint that lists the commands, or "" if the command line
// that failed to parse does name one.
func missingCommand(err error) string {
	failure, ok := errors.AsType[*kong.ParseError](err)
	if !ok || failure.Context == nil || failure.Context.Selected() != nil {
		return ""
	}
	var names []string
	for _, command := range failure.Context.Model.Children {
		if !command.Hidden {
			names = append(names, command.Name)
		}
	}
	return fmt.Sprintf("start with a command (%s); ", strings.Join(names, ", "))
}

// finish prints a command's error, and returns the exit status.
func finish(name string, err error) Exit {
	if err == nil {
		return 0
	}
	if exit, ok := errors.AsType[Exit](err); ok {
		return exit
	}
	Print(os.Stderr, fmt.Errorf("%s: %w", name, err))
	if code := fault.CodeOf(err); code == fault.InvalidRequest || code == fault.InvalidConfig {
		return Usage
	}
	return Failed
}

// Print writes an error for a person: its cause and code, then the way out.
func Print(w io.Writer, err error) {
	f := fault.From(err)
	text := f.Message
	if f.Code != fault.Internal {
		text += " [" + string(f.Code) + "]"
	}
	if f.Hint != "" {
		text += "\nhint: " + f.Hint
	}
	fmt.Fprintln(w, text)
}
