package main

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"text/template"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

//go:embed init.yaml.tmpl
var configTemplate string

type initCommand struct {
	URI string `arg:"" optional:"" help:"The token or the key to sign with, if there are several."`
	Out string `help:"The file to write. One that exists is left alone." default:"signmill.yaml" placeholder:"FILE"`
	tokenFlags
}

// setup is what the template is filled with.
type setup struct {
	Token     *config.Token
	Seal, Log *certifiedKey // Log is nil if the token has no key for the audit log
}

type certifiedKey struct {
	URI, About string
	Algorithm  signing.Algorithm
}

func (c *initCommand) Run(ctx context.Context) error {
	asked := p11uri.URI{}
	if c.URI != "" {
		var err error
		if asked, err = p11uri.Parse(c.URI); err != nil {
			return err
		}
	}
	return c.with(ctx, asked.Token().String(), func(t *provision.Token) error {
		listings, err := t.List(ctx)
		if err != nil {
			return err
		}
		found, err := onlyToken(listings)
		if err != nil {
			return err
		}
		var s setup
		if err := s.chooseKeys(found, asked.Only("object", "id")); err != nil {
			return err
		}
		if s.Token, err = c.settings(t, found.URI); err != nil {
			return err
		}
		if err := s.write(c.Out); err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "wrote %s, which signs as %s\n", c.Out, s.Seal.About)
		fmt.Fprintf(os.Stderr, "next: name your Redis and buckets in it, then run: %s check --config %s\n", cli.Program("worker"), cli.Quote(c.Out))
		return nil
	})
}

func onlyToken(listings []provision.Listing) (provision.Listing, error) {
	listings = slices.DeleteFunc(listings, func(l provision.Listing) bool { return l.Blank })
	switch len(listings) {
	case 0:
		return provision.Listing{}, fault.New(fault.TokenUnavailable, "the module has no initialized token that matches").
			WithHint("name your device's library with --module, or see what is there with: %s token list", cli.Program("worker"))
	case 1:
		return listings[0], nil
	}
	var uris []string
	for _, l := range listings {
		uris = append(uris, cli.Quote(l.URI))
	}
	return provision.Listing{}, fault.New(fault.InvalidRequest, "the module has %d tokens", len(uris)).WithHint("name one of %v", uris)
}

// chooseKeys takes a fitting key labelled audit or log for the log, and for signing the key that
// was asked for or the only other one. A key without a certificate can serve for neither.
func (s *setup) chooseKeys(l provision.Listing, asked p11uri.URI) error {
	var choices []string
	for _, key := range l.Keys {
		name, err := p11uri.Parse(key.URI)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(l.Certificates, func(c provision.Certificate) bool { return c.Cert != nil && certs.HasKey(c.Cert, key.Public) })
		if i < 0 {
			continue
		}
		algorithm := certs.AlgorithmFor(key.Public)
		found := &certifiedKey{name.Only("object", "id").String(), describeCertificate(l.Certificates[i].Cert), algorithm}
		switch label := name["object"]; {
		case found.URI == asked.String():
			s.Seal = found
		case (label == "audit" || label == "log") && (algorithm == signing.ES256 || algorithm == signing.EdDSA):
			s.Log = found
		case len(asked) == 0:
			s.Seal, choices = found, append(choices, cli.Quote(key.URI))
		}
	}
	if len(choices) > 1 {
		return fault.New(fault.InvalidRequest, "the token has %d keys that could sign", len(choices)).WithHint("name one of %v", choices)
	} else if s.Seal == nil {
		return fault.New(fault.KeyNotFound, "%s has no matching key with a certificate", l.URI).
			WithHint("see its keys with: %s token list --login; docs/guides/token.md shows how to make and certify one", cli.Program("worker"))
	}
	return nil
}

func (s *setup) write(path string) error {
	var text bytes.Buffer
	page := template.Must(template.New("").Funcs(template.FuncMap{"quote": strconv.Quote}).Parse(configTemplate))
	if err := page.Execute(&text, s); err != nil {
		return err
	}
	if err := durable.Create(path, text.Bytes(), 0o644); errors.Is(err, fs.ErrExist) {
		return fault.New(fault.DestinationExists, "%s already exists", path).WithHint("name another file with --out")
	} else if err != nil {
		return fault.New(fault.InvalidRequest, "%w", err)
	}
	return nil
}
