package servers

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
)

// What the S3 server and the process that starts it agree on.
const (
	S3Program = "s3-server"
	S3Region  = "us-east-1"
	S3Ready   = "S3 server listening"
)

// S3Flags are the flags of the S3 server's program.
type S3Flags struct {
	Dir    string `required:"" help:"The folder that holds the buckets."`
	Listen string `default:"127.0.0.1:7070" help:"The address to listen on."`
}

// Args returns the flags as a command line.
func (f S3Flags) Args() []string { return []string{"--dir=" + f.Dir, "--listen=" + f.Listen} }

// S3 describes an S3 server that keeps objects as files, under Dir/buckets.
type S3 struct {
	Dir                  string // holds its data and s3.log
	Addr                 string // empty for a free loopback port
	AccessKey, SecretKey string

	// Program is the path of s3-server. Empty means the one installed with the running program.
	Program string
}

// StartS3 returns once the server listens, with plain HTTP. Only the wait ends with ctx.
func StartS3(ctx context.Context, s S3) (*Process, error) {
	if s.Program == "" {
		program, err := cli.Sibling(S3Program)
		if err != nil {
			return nil, err
		}
		s.Program = program
	}
	p, err := child{
		log:   filepath.Join(s.Dir, "s3.log"),
		ready: S3Ready,
		command: func(addr string) *exec.Cmd {
			cmd := exec.Command(s.Program, S3Flags{Dir: s.Dir, Listen: addr}.Args()...)
			cmd.Env = append(os.Environ(), "AWS_ACCESS_KEY_ID="+s.AccessKey, "AWS_SECRET_ACCESS_KEY="+s.SecretKey)
			return cmd
		},
	}.start(ctx, s.Addr)
	if err != nil {
		return nil, fault.New(fault.StoreUnavailable, "starting the S3 server: %w", err)
	}
	return p, nil
}
