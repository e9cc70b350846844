package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/pki/ca"
	"github.com/signmill/signmill/internal/pki/dn"
)

type revokeCommand struct {
	Serial ca.Serial `arg:"" help:"The certificate's serial number, in hex."`
	Reason ca.Reason `help:"One of ${enum}." enum:"unspecified,keyCompromise,affiliationChanged,superseded,cessationOfOperation" default:"unspecified"`
}

func (c *revokeCommand) Run(dir dataDir) error {
	a, err := ca.Open(dir)
	if err != nil {
		return err
	}
	entry, err := a.Revoke(c.Serial, c.Reason)
	if err != nil {
		return err
	}
	fmt.Println("Certificate revoked successfully.")
	field("Serial", entry.Serial)
	field("Reason", entry.Reason)
	fmt.Println("Run 'ca crl' to publish the revocation.")
	return nil
}

type crlCommand struct {
	NextUpdate hours `help:"Hours until the next CRL is due." default:"24"`
}

func (c *crlCommand) Run(ctx context.Context, dir dataDir) error {
	a, err := ca.Open(dir)
	if err != nil {
		return err
	}
	crl, err := a.CRL(ctx, int(c.NextUpdate))
	if err != nil {
		return err
	}
	fmt.Println("CRL generated successfully.")
	field("This Update", ca.Timestamp(crl.ThisUpdate))
	field("Next Update", ca.Timestamp(crl.NextUpdate))
	field("CRL Number", crl.Number)
	field("Revoked certificates", len(crl.RevokedCertificateEntries))
	field("CRL", a.Path(ca.CRLFile))
	return nil
}

type revocationsCommand struct {
	NextUpdate  hours `help:"Hours until verifiers take the list for stale." default:"168"`
	Tenant      word  `help:"Make the list valid for one tenant only." placeholder:"NAME"`
	Environment word  `help:"Make the list valid for one environment only." placeholder:"NAME"`
}

func (c *revocationsCommand) Run(ctx context.Context, dir dataDir) error {
	a, err := ca.Open(dir)
	if err != nil {
		return err
	}
	list, spared, err := a.Revocations(ctx, string(c.Tenant), string(c.Environment), int(c.NextUpdate))
	if err != nil {
		return err
	}
	for _, entry := range spared {
		warn("the key of revoked certificate %s is not listed, since it has another certificate that is not revoked.", entry.Serial)
	}
	fmt.Println("Revocation list generated successfully.")
	field("ID", list.ID)
	field("Next Update", ca.Timestamp(list.NextUpdate))
	field("Revoked keys", len(list.Revoked))
	field("List", a.Path(ca.RevocationsFile))
	return nil
}

type listCommand struct{}

func (listCommand) Run(dir dataDir) error {
	a, err := ca.Open(dir)
	if err != nil {
		return err
	}
	entries, err := a.List()
	if err != nil {
		return err
	}
	var intermediates []ca.Entry
	if i := slices.IndexFunc(entries, ca.Entry.IsIntermediate); i >= 0 {
		entries, intermediates = entries[:i], entries[i:]
	}
	if len(entries) == 0 {
		fmt.Println("No certificates issued.")
	} else {
		err = printTable(entries)
	}
	if err != nil || len(intermediates) == 0 {
		return err
	}
	fmt.Println("\nIntermediate CAs:")
	return printTable(intermediates)
}

func printTable(entries []ca.Entry) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "SERIAL\tSTATUS\tNOT AFTER\tSUBJECT")
	now := time.Now()
	for _, e := range entries {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", e.Serial, e.StatusAt(now), e.NotAfter, e.Subject)
	}
	return table.Flush()
}

type verifyCommand struct {
	CertFile string `arg:"" name:"cert-file" help:"The certificate, in PEM."`
}

func (c *verifyCommand) Run(dir dataDir) error {
	a, err := ca.Open(dir)
	if err != nil {
		return err
	}
	cert, err := ca.ReadCertificate(c.CertFile)
	if err != nil {
		return err
	}
	now := time.Now()
	v, err := a.Verify(cert, now)
	if err != nil {
		return err
	}
	fmt.Println("Certificate verification:", either(v.Valid(), "VALID", "INVALID"))
	field("Subject", dn.Format(cert.RawSubject))
	field("Serial", ca.SerialOf(cert.SerialNumber))
	field("Issuer", dn.Format(cert.RawIssuer))
	field("Not Before", ca.Timestamp(cert.NotBefore))
	field("Not After", ca.Timestamp(cert.NotAfter))
	field("Signature", either(v.Signed, "OK", "FAILED"))
	if v.Signed {
		field("Expiry", either(v.Current, "OK", "EXPIRED"))
		field("Revocation", revocationStatus(a, v))
	}
	if v.CRL != nil && now.After(v.CRL.NextUpdate) {
		warn("the CRL is stale: its next update was due at %s. Run 'ca crl'.", ca.Timestamp(v.CRL.NextUpdate))
	}
	if v.Unpublished {
		warn("this certificate has been revoked, but no CRL says so yet. Run 'ca crl'.")
	}
	if !v.Valid() {
		return cli.Failed
	}
	return nil
}

func revocationStatus(a *ca.Authority, v ca.Verification) string {
	switch {
	case v.CRLError != nil:
		return fmt.Sprintf("FAILED (%s: %v; run 'ca crl')", a.Path(ca.CRLFile), v.CRLError)
	case v.CRL == nil:
		return "NOT CHECKED (no CRL available)"
	case v.Revocation != nil:
		return fmt.Sprintf("REVOKED (reason: %s, date: %s)", ca.ReasonOf(v.Revocation.ReasonCode), ca.Timestamp(v.Revocation.RevocationTime))
	}
	return "OK (not revoked)"
}

func either(passed bool, good, bad string) string {
	if passed {
		return good
	}
	return bad
}
