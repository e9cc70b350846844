package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/signmill/signmill/internal/config"
)

type tokenCommand struct {
	Name   string   `arg:"" help:"Who it is for; the audit log shows this."`
	Tenant string   `help:"Its tenant. Without one it is an operator's, and sees every tenant." placeholder:"NAME"`
	Scopes []string `default:"submit,read,manage" enum:"submit,read,manage,operate" help:"What it may do."`
}

func (c tokenCommand) Run() error {
	token := config.NewToken()
	fmt.Println(token)
	fmt.Fprintf(os.Stderr, "Give that token to its user; it is not stored. Add this to the config, and send api SIGHUP:\n\napi:\n  tokens:\n    %q: {sha256: %q, tenant: %q, scopes: [%s]}\n",
		c.Name, config.TokenDigest(token), c.Tenant, strings.Join(c.Scopes, ", "))
	return nil
}
