package main

import (
	"context"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config/secret"
)

const passwordHint = "give the password with --password-file, --password-env or --password-prompt"

// passwordFlags say where a password is. None takes the password itself, which other users could see.
type passwordFlags struct {
	PasswordFile   string `placeholder:"FILE" xor:"password" help:"Read an encrypted file's password from this file."`
	PasswordEnv    string `placeholder:"NAME" xor:"password" help:"Read it from this environment variable."`
	PasswordPrompt bool   `xor:"password" help:"Ask for it at the terminal."`
}

func (p passwordFlags) password(ctx context.Context) (string, error) {
	source := secret.Source{File: p.PasswordFile, Env: p.PasswordEnv, Prompt: p.PasswordPrompt, Label: "password"}
	if source.IsZero() {
		return "", nil
	}
	password, err := source.Read(ctx)
	if err != nil {
		return "", fault.New(fault.InvalidRequest, "the password: %w", err)
	}
	return password, nil
}
