package main

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
)

type tokenCommand struct {
	Name   string   `arg:"" help:"Who it is for; the audit log shows this."`
	Tenant string   `help:"Its tenant. Without one it is an operator's, and sees every tenant." placeholder:"NAME"`
	Scopes []string `default:"submit,read,manage" enum:"submit,read,manage,operate" help:"What it may do."`
}

// check refuses an entry that no config would accept.
func (c tokenCommand) check() error {
	const names = "use up to 64 letters, digits, '.', '_' and '-', and start with a letter or digit"
	switch {
	case !config.ValidName(c.Name):
		return fault.New(fault.InvalidRequest, "%q cannot name an API token", c.Name).WithHint(names)
	case c.Tenant != "" && !config.ValidName(c.Tenant):
		return fault.New(fault.InvalidRequest, "%q cannot name a tenant", c.Tenant).WithHint(names)
	case len(c.Scopes) == 0:
		return fault.New(fault.InvalidRequest, "--scopes is empty").WithHint("list some of %s", strings.Join(config.Scopes(), ", "))
	case c.Tenant != "" && slices.Contains(c.Scopes, config.ScopeOperate):
		return fault.New(fault.InvalidRequest, "a tenant's token cannot have the scope operate").
			WithHint("leave out that scope, or leave out --tenant to make an operator's token")
	}
	return nil
}

func (c tokenCommand) Run() error {
	if err := c.check(); err != nil {
		return err
	}
	token := config.NewToken()
	fmt.Println(token)
	fmt.Fprintf(os.Stderr, "Give that token to its user; it is not stored. Add this to the config, and send api SIGHUP:\n\napi:\n  tokens:\n    %q: {sha256: %q, tenant: %q, scopes: [%s]}\n",
		c.Name, config.TokenDigest(token), c.Tenant, strings.Join(c.Scopes, ", "))
	return nil
}
