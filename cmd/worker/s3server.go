package main

import (
	"fmt"
	"os"
	"syscall"

	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/dev/servers"
)

type s3ServerCommand struct {
	servers.S3Flags
}

// Run replaces this process with the S3 server, which thus gets its signals and gives its status.
func (c *s3ServerCommand) Run() error {
	program, err := cli.Sibling(servers.S3Program)
	if err != nil {
		return err
	}
	err = syscall.Exec(program, append([]string{program}, c.Args()...), os.Environ())
	return fmt.Errorf("running %s: %w", program, err)
}
