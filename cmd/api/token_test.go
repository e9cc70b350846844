package main

import (
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
)

func TestTokenRefusesWhatTheConfigWould(t *testing.T) {
	read := []string{"read"}
	for _, c := range []struct {
		command tokenCommand
		want    string
	}{
		{tokenCommand{Name: "shop backend", Scopes: read}, `"shop backend" cannot name an API token`},
		{tokenCommand{Name: strings.Repeat("a", 65), Scopes: read}, "cannot name an API token"},
		{tokenCommand{Name: "a", Tenant: "a/b", Scopes: read}, `"a/b" cannot name a tenant`},
		{tokenCommand{Name: "a", Tenant: "shop", Scopes: []string{"read", "operate"}}, "cannot have the scope operate"},
		{tokenCommand{Name: "a"}, "--scopes is empty"},
	} {
		err := c.command.Run()
		if fault.CodeOf(err) != fault.InvalidRequest || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v, want %q", c.command, err, c.want)
		}
	}
	for _, command := range []tokenCommand{
		{Name: "shop-backend", Tenant: "shop", Scopes: read},
		{Name: "ops", Scopes: []string{"operate"}},
	} {
		if err := command.Run(); err != nil {
			t.Errorf("%+v: got %v", command, err)
		}
	}
}
