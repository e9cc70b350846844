// Command verify checks signed documents, the audit log and proofs. It works offline unless it is told otherwise.
package main

import "github.com/signmill/signmill/internal/cli"

type commands struct {
	cli.Globals
	Doc     docCommand     `cmd:"" help:"Say whether someone whom you allow signed these documents."`
	Inspect inspectCommand `cmd:"" help:"Print the signers that a file claims, as entries for a trust file. It checks nothing."`
	Lists   listsCommand   `cmd:"" help:"Keep a folder of the EU trusted lists."`
	Log     logCommand     `cmd:"" help:"Check the audit log, and search it."`
	Proof   proofCommand   `cmd:"" help:"Say whether a proof shows that a document is in the audit log."`
}

func main() {
	var c commands
	cli.Main("verify", "Check signed documents, the audit log and proofs.", &c, &c.Globals)
}
