// Command s3-server serves S3 from a folder, with versitygw. "worker dev" and the tests run it.
//
// It never calls fsync, so it is not for production. It is a program of its own because versitygw
// links dozens of modules, which do not belong in the process that holds a token's PIN.
package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/alecthomas/kong"
	"github.com/versity/versitygw/backend/meta"
	"github.com/versity/versitygw/backend/posix"
	"github.com/versity/versitygw/embedgw"
	"github.com/versity/versitygw/s3api"

	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/dev/servers"
)

type command struct {
	servers.S3Flags
	Version kong.VersionFlag `help:"Print the version and exit."`
}

func main() {
	const description = "Serve S3 from a folder, for development. The keys are AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
	cli.Main(servers.S3Program, description, &command{}, &cli.Globals{})
}

// Run serves until ctx ends. It changes the process's working directory.
func (c *command) Run(ctx context.Context) error {
	cli.CollectLess()
	backend, err := c.backend()
	if err != nil {
		return err
	}
	config := &embedgw.Config{
		RootUserAccess:    os.Getenv("AWS_ACCESS_KEY_ID"),
		RootUserSecret:    os.Getenv("AWS_SECRET_ACCESS_KEY"),
		Region:            servers.S3Region,
		Ports:             []string{c.Listen},
		MaxConnections:    8192,
		MaxRequests:       8192,
		MultipartMaxParts: 10000,
		KeepAlive:         true,
		Quiet:             true,
		S3Options:         []s3api.Option{s3api.WithOnListen(func() { fmt.Println(servers.S3Ready, "on", c.Listen) })},
	}
	done := make(chan error, 1)
	go func() { done <- embedgw.RunVersityGW(ctx, backend, config) }()
	select {
	case err = <-done:
	case <-ctx.Done():
		// versitygw would wait ten seconds for a client that has connected and says nothing.
		select {
		case <-done:
		case <-time.After(time.Second):
		}
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (c *command) backend() (*posix.Posix, error) {
	dir, err := filepath.Abs(c.Dir)
	if err != nil {
		return nil, err
	}
	buckets, versions, sidecar := filepath.Join(dir, "buckets"), filepath.Join(dir, "versions"), filepath.Join(dir, "metadata")
	for _, folder := range []string{buckets, versions, sidecar} {
		if err := os.MkdirAll(folder, 0o700); err != nil {
			return nil, err
		}
	}
	opts := posix.PosixOpts{VersioningDir: versions, CopyObjectThreshold: 5 << 30}
	if (meta.XattrMeta{}).Test(buckets) == nil {
		return posix.New(buckets, meta.XattrMeta{}, opts)
	}
	// The file system has no extended attributes.
	opts.SideCarDir = sidecar
	metadata, err := meta.NewSideCar(sidecar)
	if err != nil {
		return nil, err
	}
	return posix.New(buckets, metadata, opts)
}
