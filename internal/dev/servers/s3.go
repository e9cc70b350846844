package servers

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/signmill/signmill/fault"
)

// What the S3 server and the process that starts it agree on.
const (
	S3Region = "us-east-1"
	S3Ready  = "S3 server listening"
)

// S3 describes an S3 server that keeps objects as files, under Dir/buckets.
type S3 struct {
	Dir                  string // holds its data and s3.log
	Addr                 string // empty for a free loopback port
	AccessKey, SecretKey string

	// Program offers gateway.Command under the name s3-server. Empty means the running program.
	Program string
}

// StartS3 returns once the server listens, with plain HTTP. Only the wait ends with ctx.
//
// The server is a child because versitygw changes the working directory, and allows one
// instance to a process.
func StartS3(ctx context.Context, s S3) (*Process, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	p, err := child{
		log:   filepath.Join(s.Dir, "s3.log"),
		ready: S3Ready,
		command: func(addr string) *exec.Cmd {
			cmd := exec.Command(cmp.Or(s.Program, self), "s3-server", "--dir="+s.Dir, "--listen="+addr)
			cmd.Env = append(os.Environ(), "AWS_ACCESS_KEY_ID="+s.AccessKey, "AWS_SECRET_ACCESS_KEY="+s.SecretKey)
			return cmd
		},
	}.start(ctx, s.Addr)
	if err != nil {
		return nil, fault.New(fault.StoreUnavailable, "starting the S3 server: %w", err)
	}
	return p, nil
}
