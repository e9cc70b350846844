// Command enqueue is the producer's program: it submits documents and follows them to the end.
package main

import (
	"context"

	"github.com/signmill/signmill/cmd/enqueue/internal/batch"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/queue"
)

type commands struct {
	cli.Globals

	Sign    signCommand    `cmd:"" help:"Sign documents."`
	Verify  verifyCommand  `cmd:"" help:"Verify signed documents, and record each verdict."`
	Extend  extendCommand  `cmd:"" help:"Raise signatures to a higher level, or renew an archive timestamp."`
	Archive archiveCommand `cmd:"" help:"Timestamp every new or changed object under a prefix, with one timestamp."`
	Chain   chainCommand   `cmd:"" help:"Verify others' JWS signatures, and wrap each in one of ours."`
	Reissue reissueCommand `cmd:"" help:"Sign again, with the current key, all that an old key signed since a time."`
	Status  statusCommand  `cmd:"" help:"Show the state of a job or batch."`
	List    listCommand    `cmd:"" help:"Show batches, or find jobs."`
	Retry   retryCommand   `cmd:"" help:"Run a job again, or a batch's failed and cancelled jobs."`
	Cancel  cancelCommand  `cmd:"" help:"Cancel a job or batch. Jobs that are running finish."`
	Pause   pauseCommand   `cmd:"" help:"Start no more jobs, of one tenant or of all. They are still accepted."`
	Resume  resumeCommand  `cmd:"" help:"End a pause."`
}

func main() {
	queue.Quiet()
	var c commands
	cli.Main("enqueue", "Submit documents to Signmill, and follow them to the end.", &c, &c.Globals)
}

// output holds the flags of every command that prints results.
type output struct {
	JSON   bool   `help:"Print a line of JSON for each document."`
	Report string `help:"Also write the results to a CSV file." placeholder:"FILE.csv"`
	connection
}

// run does a command's work, and fails if any result that it printed is bad.
func (o output) run(ctx context.Context, g *cli.Globals, work func(*batch.Run) error) (err error) {
	var run batch.Run
	disconnect, err := o.connect(ctx, g, &run)
	if err != nil {
		return err
	}
	defer disconnect()
	run.Printer, err = batch.NewPrinter(o.JSON, o.Report)
	if err != nil {
		return err
	}
	err = work(&run)
	if err != nil && ctx.Err() != nil {
		err = fault.New(fault.Cancelled, "interrupted").WithHint("the jobs submitted so far go on; run the same command again to resume")
	}
	ok, closeErr := run.Printer.Close()
	switch {
	case err != nil:
		return err
	case closeErr != nil:
		return closeErr
	case !ok:
		return cli.Failed
	}
	return nil
}
