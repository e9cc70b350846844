// Command api serves Signmill's HTTP API and console. It never loads a key.
package main

import (
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/queue"
)

type commands struct {
	cli.Globals

	Serve serveCommand `cmd:"" default:"withargs" help:"Serve the API and the console. SIGHUP reloads tokens and tenants."`
	Token tokenCommand `cmd:"" help:"Make a bearer token, and print its entry for the config."`
}

func main() {
	queue.Quiet()
	var c commands
	cli.Main("api", "Serve Signmill's HTTP API and console.", &c, &c.Globals)
}
