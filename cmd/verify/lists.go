package main

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/signmill/signmill/cmd/verify/internal/report"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/pki/tsl"
)

type listsCommand struct {
	Update listsUpdateCommand `cmd:"" help:"Fetch the list of lists and each country's list, and keep those whose signatures hold."`
}

type listsUpdateCommand struct {
	To         string   `required:"" placeholder:"DIR" help:"The folder to fill."`
	ListSigner []string `placeholder:"CERT.pem" sep:"none" help:"Who may sign the list of lists, in place of the Official Journal's certificates."`
	URL        string   `placeholder:"URL" help:"Where the list of lists is. By default, at the European Commission."`
}

func (c *listsUpdateCommand) Run(ctx context.Context) error {
	signers, err := readCertificates("--list-signer", c.ListSigner)
	if err != nil {
		return err
	}
	outcomes, err := tsl.Update(ctx, c.To, cmp.Or(c.URL, tsl.DefaultURL), signers)
	if err != nil {
		return err
	}
	var status error
	for _, outcome := range outcomes {
		fmt.Println(report.Plain(outcome.Territory + "  " + describeOutcome(outcome)))
		if outcome.Err != nil {
			status = cli.Failed
		}
	}
	return status
}

func describeOutcome(outcome tsl.Outcome) string {
	list := outcome.List
	if list == nil {
		return fmt.Sprintf("failed, and there is no earlier list: %v", outcome.Err)
	}
	held := fmt.Sprintf("number %d of %s", list.Sequence, list.Issued.Format(time.DateOnly))
	if list.Stale(time.Now()) {
		held += ", out of date"
	}
	switch {
	case outcome.Err != nil:
		return fmt.Sprintf("failed, keeping %s: %v", held, outcome.Err)
	case outcome.Changed:
		return "updated to " + held
	}
	return "unchanged, " + held
}
