package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ca"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/internal/pki/scope"
)

type initCommand struct {
	Subject      subject    `required:"" help:"The CA's name, as in \"CN=Acme Root,O=Acme,C=DE\"." placeholder:"DN"`
	KeyAlgorithm ca.KeyType `help:"The key to make: ${enum}." enum:"ecdsa-p256,rsa-2048" default:"ecdsa-p256"`
	Validity     days       `help:"Days of validity (default: 3650, or 1825 with --parent)." placeholder:"DAYS"`
	Parent       word       `help:"Make an intermediate, certified by the CA in this directory." placeholder:"DIR"`
	issuerFlags
	tokenFlags
}

func (c *initCommand) Run(ctx context.Context, dir dataDir) (err error) {
	setup := ca.Setup{Subject: c.Subject.der, KeyType: c.KeyAlgorithm, Terms: c.terms(cmp.Or(c.Validity, 3650))}
	setup.Token, err = c.token()
	if err != nil {
		return err
	}
	if c.Parent != "" {
		setup.Terms = c.terms(cmp.Or(c.Validity, 1825))
		setup.Parent, err = ca.Open(string(c.Parent))
		if err != nil {
			return fmt.Errorf("--parent %s: %w", c.Parent, err)
		}
	} else if c.CRLURL != "" || c.OCSPURL != "" {
		return fault.New(fault.InvalidRequest, "nobody can revoke a root, so --crl-url and --ocsp-url need --parent").
			WithHint("give them to ca sign, for each certificate that this CA issues")
	}
	a, err := ca.Init(ctx, dir, setup)
	if err != nil {
		return err
	}
	fmt.Println("CA initialized successfully.")
	field("Subject", dn.Format(a.Certificate.RawSubject))
	field("Algorithm", ca.TypeOf(a.Certificate.PublicKey).Title())
	field("Serial", ca.SerialOf(a.Certificate.SerialNumber))
	field("Not After", ca.Timestamp(a.Certificate.NotAfter))
	field("Certificate", a.Path(ca.CertificateFile))
	if setup.Parent != nil {
		field("Chain", a.Path(ca.ChainFile))
		warnIfOutlived(setup.Parent, a.Certificate.NotAfter)
	}
	if setup.Token != nil {
		field("Key", "in the token that "+a.Path(ca.TokenFile)+" names")
		return nil
	}
	field("Key", a.Path(ca.KeyFile))
	fmt.Printf("Warning: CA private key is stored unencrypted at %s. Protect this file.\n", a.Path(ca.KeyFile))
	return nil
}

type signCommand struct {
	CSRFile     string    `arg:"" name:"csr-file" help:"The request, in PEM."`
	Validity    days      `help:"Days of validity." default:"365"`
	Usage       *ca.Usage `help:"Issue for a special use: ${enum}." enum:"document,timestamp,ocsp" placeholder:"USE"`
	Tenant      word      `help:"Limit the key to one tenant." placeholder:"NAME"`
	Environment word      `help:"Limit the key to one environment." placeholder:"NAME"`
	Artifact    artifacts `help:"Limit the key to these formats, such as pades,xades." placeholder:"FORMAT"`
	issuerFlags
}

func (c *signCommand) Run(ctx context.Context, dir dataDir) error {
	terms := c.terms(c.Validity)
	if c.Usage != nil {
		terms.Usage = *c.Usage
	}
	terms.Scope = scope.Scope{Tenant: string(c.Tenant), Environment: string(c.Environment), Artifacts: c.Artifact.names}
	a, err := ca.Open(dir)
	if err != nil {
		return err
	}
	request, err := ca.ReadRequest(c.CSRFile)
	if err != nil {
		return err
	}
	issued, err := a.Sign(ctx, request, terms)
	if err != nil {
		return err
	}
	fmt.Println("Certificate issued successfully.")
	field("Serial", issued.Serial)
	field("Subject", issued.Subject)
	field("Not After", issued.NotAfter)
	field("Certificate", a.Path(issued.File()))
	if len(a.Chain) > 1 {
		field("Chain", a.Path(ca.ChainFile))
	}
	if !terms.Scope.IsZero() {
		field("Scope", terms.Scope)
	}
	warnIfOutlived(a, time.Time(issued.NotAfter))
	return nil
}

func warnIfOutlived(issuer *ca.Authority, notAfter time.Time) {
	if end := issuer.Certificate.NotAfter; end.Before(notAfter) {
		warn("the issuer's own certificate ends at %s, and validators will refuse this one from then on.", ca.Timestamp(end))
	}
}

type requestCommand struct {
	Subject      subject          `required:"" help:"The name to certify, as in \"CN=Invoices,O=Acme,C=DE\"." placeholder:"DN"`
	OutKey       word             `required:"" help:"Where to write the private key." placeholder:"FILE"`
	OutCSR       word             `required:"" name:"out-csr" help:"Where to write the request." placeholder:"FILE"`
	KeyAlgorithm ca.KeyType       `help:"The key to make: ${enum}." enum:"ecdsa-p256,rsa-2048" default:"ecdsa-p256"`
	SAN          alternativeNames `name:"san" help:"Alternative names, as in DNS:example.com,IP:192.0.2.1." placeholder:"LIST"`
}

func (c *requestCommand) Run() error {
	template := &x509.CertificateRequest{RawSubject: c.Subject.der, DNSNames: c.SAN.dns, IPAddresses: c.SAN.ips}
	kept, err := ca.WriteRequest(template, c.KeyAlgorithm, string(c.OutKey), string(c.OutCSR))
	if kept != "" {
		warn("the file that was at %s is now at %s.", c.OutKey, kept)
	}
	if err != nil {
		return err
	}
	fmt.Println("CSR generated successfully.")
	field("Subject", dn.Format(c.Subject.der))
	field("Algorithm", c.KeyAlgorithm.Title())
	field("Key", c.OutKey)
	field("CSR", c.OutCSR)
	return nil
}
