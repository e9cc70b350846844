// Command s3server is the S3 server of the tests, apart so that it is linked once for them all.
package main

import (
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/dev/servers/gateway"
)

func main() {
	var c struct {
		Serve gateway.Command `cmd:"" name:"s3-server"`
	}
	cli.Main("s3server", "Serve S3 from a folder.", &c, &cli.Globals{})
}
