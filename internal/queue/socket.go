package queue

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
)

// maxSocketPath is the longest path that fits a Unix socket's address on Linux.
const maxSocketPath = 107

// dialUnix connects to a Unix socket. On Linux the path may be of any length: a long one is
// reached through the short name that /proc gives to its open folder.
func dialUnix(ctx context.Context, network, path string) (net.Conn, error) {
	if len(path) > maxSocketPath && runtime.GOOS == "linux" {
		folder, err := os.Open(filepath.Dir(path))
		if err != nil {
			return nil, &net.OpError{Op: "dial", Net: network, Err: err}
		}
		defer folder.Close()
		path = fmt.Sprintf("/proc/self/fd/%d/%s", folder.Fd(), filepath.Base(path))
	}
	return new(net.Dialer).DialContext(ctx, network, path)
}
