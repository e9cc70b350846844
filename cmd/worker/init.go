package main

import (
	"bytes"
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"text/template"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/pki/certs"
)

//go:embed init.yaml.tmpl
var configTemplate string

type initCommand struct {
	URI         string `arg:"" optional:"" help:"The token or the key to sign with, if there are several; or a key in a key service."`
	Out         string `help:"The file to write. One that exists is left alone." default:"signmill.yaml" placeholder:"FILE"`
	Certificate string `help:"The signing key's certificate and issuers, if the token lacks them or has several." placeholder:"FILE"`
	tokenFlags
	serviceFlags
}

// newConfig is what the template is filled with.
type newConfig struct {
	Token *config.Token
	*chosenKeys
}

// ServiceEntry returns a key service's settings as the lines of its entry, or "" for a PKCS#11 token.
func (c newConfig) ServiceEntry() (string, error) {
	if c.Token.Kind() == keyuri.PKCS11 {
		return "", nil
	}
	text, err := yaml.Marshal(c.Token)
	return strings.ReplaceAll(strings.TrimSpace(string(text)), "\n", "\n    "), err
}

func (c *initCommand) Run(ctx context.Context) (err error) {
	if err := c.checkUse(c.URI); err != nil {
		return err
	}
	if c.Certificate != "" { // a config's paths start at its own folder
		c.Certificate, err = filepath.Abs(c.Certificate)
		if err != nil {
			return err
		}
	}
	if isServiceKey(c.URI) {
		token, seal, err := c.certifiedServiceKey(ctx, c.URI, c.tokenFlags, c.Certificate)
		if err != nil {
			return err
		}
		return newConfig{token, &chosenKeys{Seal: seal}}.write(c.Out)
	}
	asked, err := p11uri.Parse(cmp.Or(c.URI, "pkcs11:"))
	if err != nil {
		return err
	}
	return c.with(ctx, asked.Token().String(), func(t *provision.Token) error {
		keys, err := chooseKeys(ctx, t, asked, c.Certificate)
		if err != nil {
			return err
		}
		token, err := c.settings(t, keys.TokenURI)
		if err != nil {
			return err
		}
		return newConfig{token, keys}.write(c.Out)
	})
}

// write creates the config, and tells the operator what comes next.
func (c newConfig) write(path string) error {
	var text bytes.Buffer
	page := template.Must(template.New("").Funcs(template.FuncMap{"quote": strconv.Quote}).Parse(configTemplate))
	if err := page.Execute(&text, c); err != nil {
		return err
	}
	err := durable.Create(path, text.Bytes(), 0o644)
	if errors.Is(err, fs.ErrExist) {
		return fault.New(fault.DestinationExists, "%s already exists", path).WithHint("name another file with --out")
	}
	if err != nil {
		return fault.New(fault.InvalidRequest, "%w", err)
	}
	fmt.Fprintf(os.Stderr, "wrote %s, which signs as %s\n", path, c.Seal.About)
	for _, warning := range certs.SigningWarnings(c.Seal.Chain) {
		fmt.Fprintln(os.Stderr, "warning:", warning)
	}
	fmt.Fprintf(os.Stderr, "next: name your Redis and buckets in it, then run: %s check --config %s\n", cli.Program("worker"), cli.Quote(path))
	return nil
}
