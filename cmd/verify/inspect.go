package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/cmd/verify/internal/report"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/signing"
)

type inspectCommand struct {
	Files []string `arg:"" name:"file" help:"Signed documents, signatures, certificates, PKCS#12 files, or folders of them."`
	passwordFlags
	JSON bool `help:"Print a line of JSON for each signer, in place of a trust file."`
}

// claim is what a file says of one signer.
type claim struct {
	File      string    `json:"file"`
	Role      string    `json:"role"`
	Subject   string    `json:"subject"`
	Issuer    string    `json:"issuer"`
	Serial    string    `json:"serial"`
	NotBefore time.Time `json:"not_before"`
	NotAfter  time.Time `json:"not_after"`
	Pin       string    `json:"spki_sha256"`

	name string
}

// The roles of a claim.
const (
	asSigner        = "signer"
	asCountersigner = "countersigner"
	asTSA           = "timestamp authority"
	asIssuer        = "issuer"
)

func (c *inspectCommand) Run(ctx context.Context) error {
	password, err := c.password(ctx)
	if err != nil {
		return err
	}
	var status error
	seen := map[[3]string]bool{}
	for in := range (finder{}).find(c.Files) {
		claims, err := inspect(ctx, in, password)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			f := *fault.From(err)
			f.Message = report.Plain(in.name + ": " + f.Message)
			cli.Print(os.Stderr, &f)
			status = cli.Failed
		}
		for _, claim := range claims {
			key := [3]string{claim.Role, claim.Pin, claim.NotAfter.String()} // a renewed key gets a second entry
			switch {
			case c.JSON:
				err = json.NewEncoder(os.Stdout).Encode(claim)
			case seen[key]:
				continue
			default:
				_, err = fmt.Print(claim.entry(len(seen) == 0))
				seen[key] = true
			}
			if err != nil {
				return err
			}
		}
	}
	return status
}

// inspect returns the claims that could be read, and an error if there were others.
func inspect(ctx context.Context, in input, password string) (claims []claim, err error) {
	add := func(role string, cert *x509.Certificate) {
		name := cert.Subject.CommonName
		if name == "" {
			name = cert.Subject.String()
		}
		claims = append(claims, claim{
			in.name, role, dn.Format(cert.RawSubject), dn.Format(cert.RawIssuer), cert.SerialNumber.Text(16),
			cert.NotBefore, cert.NotAfter, signing.KeyID(cert), name,
		})
	}
	err = in.open(func(parse formats.ParseFunc, src, payload formats.Source) error {
		envelope, err := parse(ctx, src, formats.ParseOptions{Payload: payload, Password: password})
		if err != nil {
			found, notBare := bareCertificates(in.name, src, password)
			if len(found) == 0 {
				return cmp.Or(notBare, err)
			}
			for _, cert := range found {
				add(map[bool]string{false: asSigner, true: asIssuer}[cert.IsCA && len(found) > 1], cert)
			}
			return nil
		}
		stamps := envelope.Timestamps
		for _, sig := range envelope.Signatures {
			stamps = append(stamps, sig.Timestamps...)
			if sig.Certificate != nil {
				add(map[bool]string{false: asSigner, true: asCountersigner}[sig.Countersigns], sig.Certificate)
			} else if sig.Err != nil {
				err = sig.Err
			} else {
				err = fault.New(fault.UnknownSigner, "a signature comes with no certificate").WithHint("ask the signer for it, and inspect that")
			}
		}
		for _, stamp := range stamps {
			if stamp.Certificate != nil {
				add(asTSA, stamp.Certificate)
			}
		}
		if err == nil && len(claims) == 0 {
			return fault.New(fault.NoSignature, "is not signed")
		}
		return err
	})
	return claims, err
}

// bareCertificates reads a certificate file or a PKCS#12 file. For any other it returns nil, nil,
// and the caller reports why it could not be read as a document.
func bareCertificates(name string, src formats.Source, password string) ([]*x509.Certificate, error) {
	data, err := io.ReadAll(io.LimitReader(formats.Stream(src), 1<<20))
	if err != nil {
		return nil, err
	}
	if ext := strings.ToLower(filepath.Ext(name)); ext == ".p12" || ext == ".pfx" {
		found, err := certs.LoadPKCS12(data, password)
		if fault.CodeOf(err) == fault.PasswordRequired {
			err = fault.From(err).WithHint(passwordHint)
		}
		return found, err
	}
	found, _ := certs.Load(data)
	return found, nil
}

// entry returns the claim as part of a trust file. Only a signer's is more than a comment.
func (c claim) entry(first bool) string {
	text := ""
	if first {
		text = "# Nothing here is verified. Confirm each pin with its owner before you rely on it.\nversion: 1\nsigners:\n"
	}
	for _, line := range [][2]string{
		{c.Role + " in", c.File},
		{"  subject", c.Subject},
		{"  issuer ", c.Issuer},
		{"  valid  ", c.NotBefore.Format(time.DateOnly) + " to " + c.NotAfter.Format(time.DateOnly)},
	} {
		text += fmt.Sprintf("  # %s %s\n", line[0], report.Plain(line[1]))
	}
	if c.Role != asSigner {
		return text + fmt.Sprintf("  #   spki_sha256: %s\n", c.Pin)
	}
	return text + fmt.Sprintf("  - name: %s\n    spki_sha256: %s\n    until: %s\n", strconv.Quote(c.name), c.Pin, c.NotAfter.UTC().Format(time.RFC3339))
}
