package servers

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
)

// StartProgram runs one of Signmill's own programs, with its output in the file log. It returns
// once the program has written to NOTIFY_SOCKET, as it would for systemd. Only the wait ends with ctx.
func StartProgram(ctx context.Context, log, path string, args ...string) (*Process, error) {
	// A socket's path must be short, and neither log's folder nor TMPDIR need be.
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
	return child{log: log, notified: ready, command: func(string) *exec.Cmd {
		cmd := exec.Command(path, args...)
		cmd.Env = append(os.Environ(), "NOTIFY_SOCKET="+socket.LocalAddr().String())
		return cmd
	}}.startOn(ctx, "")
}
