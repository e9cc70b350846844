package servers

import (
	"context"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
)

// StartProgram runs one of Signmill's own programs, with its output in the file log. It returns
// once the program has written to NOTIFY_SOCKET, as it would for systemd. Only the wait ends with ctx.
func StartProgram(ctx context.Context, log, path string, args ...string) (*Process, error) {
	return startProgram(ctx, child{log: log}, path, args)
}

// StartProgramTo is [StartProgram] with the output going to a writer.
func StartProgramTo(ctx context.Context, output io.Writer, path string, args ...string) (*Process, error) {
	return startProgram(ctx, child{output: output}, path, args)
}

func startProgram(ctx context.Context, c child, path string, args []string) (*Process, error) {
	// A socket's path must be short, and TMPDIR may be long.
	dir, err := os.MkdirTemp("/tmp", "signmill")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	socket, err := net.ListenPacket("unixgram", filepath.Join(dir, "notify"))
	if err != nil {
		return nil, err
	}
	defer socket.Close()
	ready := make(chan struct{})
	go func() {
		if _, _, err := socket.ReadFrom(make([]byte, 64)); err == nil {
			close(ready)
		}
	}()
	c.notified = ready
	c.command = func(string) *exec.Cmd {
		cmd := exec.Command(path, args...)
		cmd.Env = append(os.Environ(), "NOTIFY_SOCKET="+socket.LocalAddr().String())
		return cmd
	}
	return c.startOn(ctx, "")
}
