package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/pki/ca"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/dn"
)

// tokenCommands work from flags alone, since a config can only be written once they have run.
type tokenCommands struct {
	List       tokenList       `cmd:"" help:"Show a module's tokens, keys and certificates, with URIs to paste."`
	Init       tokenInit       `cmd:"" help:"Give a blank token a label and its PINs."`
	Keygen     tokenKeygen     `cmd:"" help:"Make a key that cannot leave the token."`
	CSR        tokenCSR        `cmd:"" name:"csr" help:"Write a certificate request, signed in the token or key service."`
	ImportCert tokenImportCert `cmd:"" help:"Store a key's certificate and chain in the token."`
	ImportP12  tokenImportP12  `cmd:"" name:"import-p12" help:"Store the key and chain of a PKCS#12 file in the token."`
}

type tokenInit struct {
	URI string `arg:"" help:"The new token, such as pkcs11:token=acme."`
	tokenFlags
	Officer secretFlags `embed:"" prefix:"so-pin-" xorprefix:"so-pin-" set:"secret=the security officer's PIN"`
}

func (c *tokenInit) Run(ctx context.Context) error {
	name, err := p11uri.Parse(c.URI)
	if err != nil {
		return err
	}
	return c.withPIN(c.URI, c.PIN.choose("new PIN"), func(t *provision.Token) error {
		if err := t.Init(ctx, c.Officer.choose("new security officer's PIN")); err != nil {
			return err
		}
		uri := name.Only("token").String()
		fmt.Println(uri)
		c.next("token keygen", uri+";object=seal", "")
		return nil
	})
}

type tokenKeygen struct {
	URI       string            `arg:"" help:"The new key, such as 'pkcs11:token=acme;object=seal'."`
	Type      provision.KeyType `default:"rsa-3072" enum:"rsa-2048,rsa-3072,rsa-4096,p-256,p-384,p-521,ed25519,brainpool-256,brainpool-384,brainpool-512" help:"One of ${enum}."`
	AlwaysPIN bool              `name:"always-authenticate" help:"Have the token require the PIN for each signature."`
	tokenFlags
}

func (c *tokenKeygen) Run(ctx context.Context) error {
	return c.with(ctx, c.URI, func(t *provision.Token) error {
		uri, err := t.Generate(ctx, provision.KeySpec{URI: c.URI, Type: c.Type, AlwaysPIN: c.AlwaysPIN})
		if err != nil {
			return err
		}
		fmt.Println(uri)
		c.next("token csr", uri, " --subject 'CN=NAME,O=ORGANIZATION' --out key.csr")
		return nil
	})
}

type tokenCSR struct {
	URI     string   `arg:"" help:"The key, in a token or a key service."`
	Subject string   `required:"" help:"Such as 'CN=Invoices,O=Acme,C=DE'." placeholder:"DN"`
	Email   []string `help:"An address for the subjectAltName." placeholder:"ADDRESS"`
	DNS     []string `name:"dns" help:"A host for the subjectAltName." placeholder:"HOST"`
	Out     string   `help:"Write the request here, not to standard output." placeholder:"FILE"`
	tokenFlags
	serviceFlags
}

func (c *tokenCSR) Run(ctx context.Context) error {
	subject, err := dn.Parse(c.Subject)
	if err != nil {
		return fault.Or(fault.InvalidRequest, fmt.Errorf("--subject: %w", err))
	}
	if err := c.checkUse(c.URI); err != nil {
		return err
	}
	template := &x509.CertificateRequest{RawSubject: subject, EmailAddresses: c.Email, DNSNames: c.DNS}
	if isServiceKey(c.URI) {
		return c.withServiceKey(ctx, c.URI, c.tokenFlags, func(key serviceKey) error { return c.requestFromService(key, template) })
	}
	return c.with(ctx, c.URI, func(t *provision.Token) error {
		der, err := t.Request(ctx, c.URI, template)
		if err != nil {
			return fault.Or(fault.InvalidRequest, err)
		}
		if err := c.write(der); err != nil {
			return err
		}
		c.next("token import-cert", c.URI, " CERTIFICATE ISSUER...")
		return nil
	})
}

func (c *tokenCSR) requestFromService(key serviceKey, template *x509.CertificateRequest) error {
	der, err := provision.NewRequest(template, key)
	if err != nil {
		return fault.Or(fault.InvalidRequest, err)
	}
	if err := c.write(der); err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "next, with the same flags for the service: %s init %s --certificate FILE\n", cli.Program("worker"), cli.Quote(key.Info().Version))
	return nil
}

// write puts the request where it was asked for, and says who can certify it.
func (c *tokenCSR) write(der []byte) (err error) {
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der})
	if c.Out != "" {
		err = os.WriteFile(c.Out, text, 0o644)
	} else {
		_, err = os.Stdout.Write(text)
	}
	if err != nil {
		return fault.New(fault.InvalidRequest, "%w", err)
	}
	c.suggestSigning(der)
	return nil
}

func (c *tokenCSR) suggestSigning(der []byte) {
	request, err := x509.ParseCertificateRequest(der)
	if err != nil { // the key is on a Brainpool curve, which our own CA does not certify
		fmt.Fprintln(os.Stderr, "send the request to your certificate authority")
		return
	}
	kind := ca.TypeOf(request.PublicKey)
	line := fmt.Sprintf("%s sign %s --usage document", cli.Program("ca"), cli.Quote(cmp.Or(c.Out, "REQUEST")))
	if kind != ca.P256 && kind != ca.RSA2048 {
		line += " --allow-key " + string(kind)
	}
	fmt.Fprintln(os.Stderr, "send the request to your certificate authority, or certify it with a CA from `ca init`:", line)
}

type tokenImportCert struct {
	URI   string   `arg:"" help:"The key."`
	Files []string `arg:"" name:"file" help:"Its certificate and issuers, as PEM, DER or PKCS#7, in any order."`
	tokenFlags
}

func (c *tokenImportCert) Run(ctx context.Context) error {
	var pool []*x509.Certificate
	for _, name := range c.Files {
		found, err := certs.LoadFile(name)
		if err != nil {
			return fault.Or(fault.InvalidRequest, err)
		}
		pool = append(pool, found...)
	}
	return c.with(ctx, c.URI, func(t *provision.Token) error {
		chain, err := t.ImportCertificates(ctx, c.URI, pool)
		if err != nil {
			return err
		}
		if err := checkChoice(ctx, t, chain); err != nil { // the import itself has succeeded
			cli.Print(os.Stderr, fmt.Errorf("warning: a worker may refuse this key: %w", err))
		}
		return c.printConfig(ctx, t, c.URI, chain)
	})
}

// checkChoice chooses among all the token's certificates as a worker will, now or once the imported
// chain becomes valid.
func checkChoice(ctx context.Context, t *provision.Token, imported []*x509.Certificate) error {
	stored, err := t.Certificates(ctx, "pkcs11:")
	if err != nil {
		return err
	}
	chains, _ := certs.SigningChains(imported[0].PublicKey, stored) // none, if the key is not for signing documents
	at, _ := certs.Validity(imported)
	if at.Before(time.Now()) {
		at = time.Now()
	}
	_, err = certs.ChooseChain(chains, at)
	return err
}

type tokenImportP12 struct {
	URI        string      `arg:"" help:"The new key, such as 'pkcs11:token=acme;object=seal'."`
	File       string      `arg:"" help:"A .p12 or .pfx file."`
	Password   secretFlags `embed:"" prefix:"password-" xorprefix:"password-" set:"secret=the file's password"`
	NoPassword bool        `xor:"password-source" help:"The file's password is empty."`
	tokenFlags
}

func (c *tokenImportP12) Run(ctx context.Context) error {
	data, err := os.ReadFile(c.File)
	if err != nil {
		return fault.New(fault.InvalidRequest, "%w", err)
	}
	var password string
	if !c.NoPassword {
		password, err = c.Password.source("password of " + c.File).Read(ctx)
		if err != nil {
			return err
		}
	}
	return c.with(ctx, c.URI, func(t *provision.Token) error {
		uri, chain, err := t.ImportPKCS12(ctx, c.URI, data, password)
		if err != nil {
			return fmt.Errorf("%s: %w", c.File, err)
		}
		fmt.Fprintf(os.Stderr, "%s still holds the key: lock it away or destroy it\n", c.File)
		return c.printConfig(ctx, t, uri, chain)
	})
}
