// Command ca is a certificate authority that lives in one directory.
//
// Scripts rely on the exact text of its messages, which differs from that of the other programs.
// So it does not use cli.Main.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/alecthomas/kong"
	"github.com/willabides/kongplete"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
)

type commands struct {
	DataDir word             `help:"The CA's directory (default: $CA_DATA_DIR, or ./ca-data)." placeholder:"DIR"`
	Version kong.VersionFlag `help:"Print the version and exit."`

	Init    initCommand    `cmd:"" help:"Make a root or an intermediate CA."`
	Request requestCommand `cmd:"" help:"Make a key and a certificate signing request (CSR)."`
	Sign    signCommand    `cmd:"" help:"Issue a certificate for a CSR."`
	Revoke  revokeCommand  `cmd:"" help:"Revoke a certificate."`
	CRL     crlCommand     `cmd:"" name:"crl" help:"Write the certificate revocation list, ca.crl."`
	List    listCommand    `cmd:"" help:"List the issued certificates."`
	Verify  verifyCommand  `cmd:"" help:"Check a certificate's signature, validity and revocation."`

	Revocations revocationsCommand `cmd:"" help:"Write revocations.json, the signed list of revoked keys for offline verifiers."`
}

// dataDir is the CA's directory: --data-dir, else CA_DATA_DIR, else ./ca-data.
type dataDir = string

func main() {
	var c commands
	parser := kong.Must(&c, kong.Name("ca"), kong.Description("A certificate authority in one directory."),
		kong.Vars{"version": "ca " + cli.Version()}, kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.BindTo(context.Background(), (*context.Context)(nil)))
	kongplete.Complete(parser)
	command, err := parser.Parse(os.Args[1:])
	if err != nil {
		err = fault.New(fault.InvalidRequest, "%w", err).WithHint("%s", cmp.Or(fault.From(err).Hint, "see ca --help"))
	} else {
		err = command.Run(cmp.Or(string(c.DataDir), os.Getenv("CA_DATA_DIR"), "./ca-data"))
	}
	os.Exit(int(finish(err)))
}

// finish prints a command's error, and returns the exit status.
func finish(err error) cli.Exit {
	if err == nil {
		return 0
	}
	if exit, ok := errors.AsType[cli.Exit](err); ok {
		return exit
	}
	f := fault.From(err)
	fmt.Fprintln(os.Stderr, "Error:", f.Message)
	if f.Hint != "" {
		fmt.Fprintln(os.Stderr, "hint:", f.Hint)
	}
	if f.Code == fault.InvalidRequest {
		return cli.Usage
	}
	return cli.Failed
}

// field prints a line of a summary.
func field(label string, value any) { fmt.Printf("  %s: %v\n", label, value) }

func warn(format string, args ...any) { fmt.Fprintf(os.Stderr, "Warning: "+format+"\n", args...) }
