// Command worker is the operator's program: it serves the queues and looks after the tokens.
package main

import (
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/queue"
)

type commands struct {
	cli.Globals

	Setup setupCommand `cmd:"" help:"Set up one machine to sign folders, with a .p12 file, a token or a key service."`
	Serve serveCommand `cmd:"" help:"Run that machine's queue, worker, schedules, API and console."`
	Dev   devCommand   `cmd:"" help:"Run a whole stack on this machine: token, CA, Redis, S3, TSA and a worker."`
	Init  initCommand  `cmd:"" help:"Write a commented config for the token and key that are found."`
	Run   runCommand   `cmd:"" help:"Serve the queues. SIGHUP reloads the config, and SIGTERM drains."`
	Check checkCommand `cmd:"" help:"Try the config, Redis, S3, tokens, keys and timestamp authorities, and say what to fix."`
	Keys  keysCommand  `cmd:"" help:"Show the profiles' keys, or revoke one."`

	Token    tokenCommands   `cmd:"" help:"List, initialize and provision PKCS#11 tokens."`
	S3Server s3ServerCommand `cmd:"" name:"s3-server" hidden:"" help:"Serve S3 from a folder, for development."`
}

func main() {
	queue.Quiet()
	var c commands
	cli.Main("worker", "Serve Signmill's queues and look after its tokens.", &c, &c.Globals)
}
