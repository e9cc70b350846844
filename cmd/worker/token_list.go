package main

import (
	"context"
	"fmt"

	"github.com/signmill/signmill/internal/p11/provision"
)

type tokenList struct {
	URI   string `arg:"" optional:"" help:"Show only the tokens that match."`
	Login bool   `help:"Ask for the PIN, to show the keys too."`
	tokenFlags
}

func (c *tokenList) Run(ctx context.Context) error {
	if c.Login || c.PIN != (secretFlags{}) {
		return c.with(ctx, c.URI, func(t *provision.Token) error { return c.print(ctx, t) })
	}
	return c.withPIN(c.URI, nil, func(t *provision.Token) error { return c.print(ctx, t) })
}

func (c *tokenList) print(ctx context.Context, t *provision.Token) error {
	module, err := c.module()
	if err != nil {
		return err
	}
	fmt.Printf("module %s\nsha256 %s\n", module, t.SHA256())
	listings, err := t.List(ctx)
	if err != nil {
		return err
	}
	if len(listings) == 0 {
		fmt.Println("\nno token is present that matches")
	}
	for _, l := range listings {
		if l.Blank {
			fmt.Printf("\nblank token (%s, %s)\n", l.Manufacturer, l.Model)
			continue
		}
		fmt.Printf("\ntoken %s\n  %s, %s, serial %s\n", l.URI, l.Manufacturer, l.Model, l.Serial)
		for _, key := range l.Keys {
			about := describeKey(key.Public)
			if key.Extractable {
				about += ", EXTRACTABLE"
			}
			if key.AlwaysPIN {
				about += ", requires the PIN for each signature"
			}
			fmt.Printf("  key %s\n    %s\n", key.URI, about)
		}
		for _, stored := range l.Certificates {
			fmt.Printf("  certificate %s\n    %s\n", stored.URI, describeCertificate(stored.Cert))
		}
		if l.Hidden {
			fmt.Println("  keys are not shown without the PIN")
		}
	}
	if len(listings) > 0 {
		c.suggest(listings[len(listings)-1])
	}
	return nil
}

func (c *tokenList) suggest(l provision.Listing) {
	switch {
	case l.Blank:
		c.next("token init", "pkcs11:token=acme", "")
	case l.Hidden:
		c.next("token list", l.URI, " --login")
	case len(l.Keys) == 0:
		c.next("token keygen", l.URI+";object=seal", "")
	}
}
