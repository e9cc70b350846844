package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/p11/provision"
)

type tokenFlags struct {
	Module       string      `help:"The PKCS#11 library. The default is SoftHSM2." placeholder:"SO"`
	ModuleSHA256 string      `name:"module-sha256" help:"Refuse a library with another digest." placeholder:"HEX"`
	PIN          secretFlags `embed:"" prefix:"pin-" xorprefix:"pin-" set:"secret=the PIN"`
}

// secretFlags name a secret's place. With none of them, it is asked for at the terminal.
type secretFlags struct {
	File    string `xor:"source" help:"Read ${secret} from a file." placeholder:"FILE"`
	Env     string `xor:"source" help:"Read ${secret} from an environment variable." placeholder:"NAME"`
	Command string `xor:"source" help:"Read ${secret} from a shell command's output." placeholder:"COMMAND"`
}

func (f secretFlags) source(label string) secret.Source {
	return secret.Source{File: f.File, Env: f.Env, Command: f.Command, Prompt: f == secretFlags{}, Label: label}
}

// choose reads a secret that is being set. At a terminal it asks twice, as a slip would be final.
func (f secretFlags) choose(label string) func(context.Context) (string, error) {
	return func(ctx context.Context) (string, error) {
		value, err := f.source(label).Read(ctx)
		if err != nil || f != (secretFlags{}) {
			return value, err
		}
		again, err := f.source(label + ", again").Read(ctx)
		if err == nil && again != value {
			err = fault.New(fault.InvalidRequest, "the two entries differ").WithHint("the token is unchanged; run the command again")
		}
		return value, err
	}
}

// with runs f on the token. The PIN is read at most once, and only if the token wants it.
func (t tokenFlags) with(ctx context.Context, uri string, f func(*provision.Token) error) error {
	pin := sync.OnceValues(func() (string, error) { return t.PIN.source("PIN").Read(ctx) })
	return t.withPIN(uri, func(context.Context) (string, error) { return pin() }, f)
}

func (t tokenFlags) withPIN(uri string, pin func(context.Context) (string, error), f func(*provision.Token) error) error {
	module, err := t.module()
	if err != nil {
		return err
	}
	opened, err := provision.Open(hsm.Config{Module: module, SHA256: t.ModuleSHA256, URI: uri, PIN: pin})
	if err != nil {
		return err
	}
	defer opened.Close()
	return f(opened)
}

func (t tokenFlags) module() (string, error) {
	if t.Module != "" {
		return t.Module, nil
	}
	return provision.FindSoftHSM()
}

// next suggests a command, with the flags that this one had. A PIN's command may hold secrets,
// so it is not repeated.
func (t tokenFlags) next(command, uri, rest string) {
	line := cli.Program("worker") + " " + command + " " + cli.Quote(uri) + rest
	for _, flag := range [][2]string{{"module", t.Module}, {"module-sha256", t.ModuleSHA256}, {"pin-file", t.PIN.File}, {"pin-env", t.PIN.Env}} {
		if flag[1] != "" {
			line += " --" + flag[0] + " " + cli.Quote(flag[1])
		}
	}
	if t.PIN.Command != "" {
		line += " --pin-command COMMAND"
	}
	fmt.Fprintln(os.Stderr, "next:", line)
}

// settings returns the config's entry for an opened token. Its paths are absolute, since a
// config's start at its own folder and not at ours.
func (t tokenFlags) settings(opened *provision.Token, uri string) (*config.Token, error) {
	module, err := t.module()
	if err != nil {
		return nil, err
	}
	entry := &config.Token{SHA256: opened.SHA256(), URI: uri}
	if entry.Module, err = filepath.Abs(module); err != nil {
		return nil, err
	}
	if t.PIN.File != "" {
		entry.PIN.File, err = filepath.Abs(t.PIN.File)
	} else {
		entry.PIN.Env = cmp.Or(t.PIN.Env, "SIGNMILL_PIN")
	}
	return entry, err
}
