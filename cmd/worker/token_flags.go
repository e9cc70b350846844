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
	Module           string      `help:"The PKCS#11 library. The default is SoftHSM2." placeholder:"SO"`
	ModuleSHA256     string      `name:"module-sha256" help:"Refuse a library with another digest." placeholder:"HEX"`
	ModuleParameters string      `help:"Text for the library's C_Initialize, which NSS needs." placeholder:"TEXT"`
	UserType         uint        `help:"Log in as a vendor's user type, such as 0x80000001 for a Luna's Crypto User." placeholder:"NUMBER"`
	PIN              secretFlags `embed:"" prefix:"pin-" xorprefix:"pin-" set:"secret=the PIN"`
}

// secretFlags say where a secret comes from. With none of them, it is asked for at the terminal.
type secretFlags struct {
	File    string `xor:"source" help:"Read ${secret} from a file." placeholder:"FILE"`
	Env     string `xor:"source" help:"Read ${secret} from an environment variable." placeholder:"NAME"`
	Command string `xor:"source" help:"Read ${secret} from a shell command's output." placeholder:"COMMAND"`
}

func (f secretFlags) source(label string) secret.Source {
	return secret.Source{File: f.File, Env: f.Env, Command: f.Command, Prompt: f == secretFlags{}, Label: label}
}

// choose reads a secret that is being set. At a terminal it asks twice, since a typing error could not be undone.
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
	return t.withLogin(ctx, uri, func(context.Context) (string, error) { return pin() }, f)
}

// withLogin is withPIN, except that without a PIN flag the token's own PIN pad is preferred to
// the terminal, and a token that needs no login gets none.
func (t tokenFlags) withLogin(ctx context.Context, uri string, pin func(context.Context) (string, error), f func(*provision.Token) error) error {
	if t.PIN == (secretFlags{}) {
		wanted, err := t.wantsPIN(ctx, uri)
		if err != nil {
			return err
		}
		if !wanted {
			return t.open(hsm.Config{URI: uri, PINPad: true}, f)
		}
	}
	return t.withPIN(uri, pin, f)
}

func (t tokenFlags) wantsPIN(ctx context.Context, uri string) (wanted bool, err error) {
	err = t.withPIN(uri, nil, func(opened *provision.Token) error {
		wanted, err = opened.WantsPIN(ctx)
		return err
	})
	return wanted, err
}

// withPIN runs f on the token with a given source for the PIN. If that is nil, there is no login.
func (t tokenFlags) withPIN(uri string, pin func(context.Context) (string, error), f func(*provision.Token) error) error {
	return t.open(hsm.Config{URI: uri, PIN: pin}, f)
}

// open completes a config from the flags, and runs f on its token.
func (t tokenFlags) open(c hsm.Config, f func(*provision.Token) error) error {
	module, err := t.module()
	if err != nil {
		return err
	}
	c.Module = module
	c.SHA256 = t.ModuleSHA256
	c.Parameters = t.ModuleParameters
	c.UserType = t.UserType
	opened, err := provision.Open(c)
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
	for _, flag := range [][2]string{
		{"module", t.Module}, {"module-sha256", t.ModuleSHA256}, {"module-parameters", t.ModuleParameters},
		{"pin-file", t.PIN.File}, {"pin-env", t.PIN.Env},
	} {
		if flag[1] != "" {
			line += " --" + flag[0] + " " + cli.Quote(flag[1])
		}
	}
	if t.UserType != 0 {
		line += fmt.Sprintf(" --user-type %#x", t.UserType)
	}
	if t.PIN.Command != "" {
		line += " --pin-command COMMAND"
	}
	fmt.Fprintln(os.Stderr, "next:", line)
}

// settings returns the config's entry for an opened token. Its paths are absolute, since paths
// in a config are relative to its own folder, not to the working directory.
func (t tokenFlags) settings(opened *provision.Token, uri string) (*config.Token, error) {
	module, err := t.module()
	if err != nil {
		return nil, err
	}
	entry := &config.Token{SHA256: opened.SHA256(), Parameters: t.ModuleParameters, URI: uri, UserType: t.UserType}
	entry.Module, err = filepath.Abs(module)
	if err != nil {
		return nil, err
	}
	if t.PIN.File != "" {
		entry.PIN.File, err = filepath.Abs(t.PIN.File)
	} else if opened.HasPIN() {
		entry.PIN.Env = cmp.Or(t.PIN.Env, "SIGNMILL_PIN")
	}
	return entry, err
}
