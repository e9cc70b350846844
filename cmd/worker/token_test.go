package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

func TestTokenCommands(t *testing.T) {
	testrig.Program(t, "ca")
	programs := filepath.Dir(testrig.Program(t, "worker"))
	testscript.Run(t, testscript.Params{
		Dir: "testdata/token",
		Setup: func(env *testscript.Env) error {
			conf, err := provision.ConfigureSoftHSM(env.WorkDir)
			env.Setenv("SOFTHSM2_CONF", conf)
			env.Setenv("PATH", programs+":"+env.Getenv("PATH"))
			return err
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"loadconfig": func(ts *testscript.TestScript, _ bool, args []string) {
				_, err := config.Load(ts.MkAbs(args[0]))
				ts.Check(err)
			},
		},
	})
}

func TestTokenExampleConfigs(t *testing.T) {
	for _, vendor := range []string{"google-cloud-hsm", "aws-cloudhsm", "azure-cloud-hsm", "luna", "yubikey", "safenet-etoken"} {
		path := "../../examples/config/" + vendor + ".yaml"
		c, err := config.Load(path)
		if err != nil {
			t.Fatal(err)
		}
		key := c.Profiles[config.Default].Keys[0]
		for _, uri := range []string{c.Tokens[key.Token].URI, key.URI, c.Audit.Key.URI} {
			if _, err := p11uri.Parse(uri); err != nil {
				t.Errorf("%s: %v", vendor, err)
			}
		}
		if text, _ := os.ReadFile(path); !strings.Contains(string(text), "is not tested with the device") {
			t.Errorf("%s does not say that it is untried", vendor)
		}
	}
}
