package main

import (
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/pki/ca"
)

type tokenFlags struct {
	Key          word   `group:"Key in a token" and:"token" help:"Use this key, by its pkcs11: URI, and make no key file." placeholder:"URI"`
	Module       word   `group:"Key in a token" and:"token" help:"The token's PKCS#11 library." placeholder:"SO"`
	ModuleSHA256 word   `group:"Key in a token" name:"module-sha256" help:"Load the library only if it has this hash." placeholder:"HEX"`
	PINFile      string `group:"Key in a token" name:"pin-file" xor:"pin" type:"path" help:"Read the PIN from a file (default: ask)." placeholder:"FILE"`
	PINEnv       string `group:"Key in a token" name:"pin-env" xor:"pin" help:"Read the PIN from a variable." placeholder:"NAME"`
	PINCommand   string `group:"Key in a token" name:"pin-command" xor:"pin" help:"Read the PIN from a shell command." placeholder:"COMMAND"`
}

// token returns nil where the key is to be a file.
func (f tokenFlags) token() (key *ca.TokenKey, err error) {
	if f.Key == "" {
		if f != (tokenFlags{}) {
			err = fault.New(fault.InvalidRequest, "the flags for a token need --key and --module")
		}
		return nil, err
	}
	key = &ca.TokenKey{
		URI: string(f.Key), Module: string(f.Module), ModuleSHA256: string(f.ModuleSHA256),
		PIN: secret.Source{File: f.PINFile, Env: f.PINEnv, Command: f.PINCommand},
	}
	key.PIN.Prompt = key.PIN.IsZero()
	// Later commands may run in another directory.
	if strings.Contains(key.Module, "/") {
		key.Module, err = filepath.Abs(key.Module)
	}
	return key, err
}
