package servers

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/signmill/signmill/fault"
)

// Redis describes a Redis server with an append-only file.
type Redis struct {
	Dir    string    // holds its data, and redis.log unless Output is set
	Addr   string    // empty for a free loopback port
	Socket string    // if set, it listens only on a Unix socket of this name in Dir, for this user alone
	Args   []string  // further options of redis-server, which override the defaults
	Output io.Writer // takes its log
}

func (r Redis) command(addr string) *exec.Cmd {
	args := []string{"--dir", r.Dir, "--appendonly", "yes", "--save", ""}
	// A job's record then takes the compact encoding. Redis 7 says listpack, and knows this name too.
	args = append(args, "--hash-max-ziplist-value", "2048")
	if r.Socket != "" {
		// Redis works in Dir, so the socket's name is enough. Its whole path might be too long.
		args = append(args, "--port", "0", "--unixsocket", r.Socket, "--unixsocketperm", "600")
	} else {
		host, port, _ := net.SplitHostPort(addr) // redis-server reports a bad one
		args = append(args, "--bind", host, "--port", port)
	}
	return exec.Command("redis-server", append(args, r.Args...)...)
}

// StartRedis returns once the server has loaded its data and listens. Only the wait ends with ctx.
func StartRedis(ctx context.Context, r Redis) (*Process, error) {
	if err := os.MkdirAll(r.Dir, 0o700); err != nil {
		return nil, err
	}
	c := child{command: r.command, log: filepath.Join(r.Dir, "redis.log"), output: r.Output, ready: "ready to accept connections"}
	p, err := c.start(ctx, cmp.Or(r.Socket, r.Addr))
	if errors.Is(err, exec.ErrNotFound) {
		return nil, fault.New(fault.QueueUnavailable, "redis-server is not installed").WithHint("on Debian: sudo apt-get install redis-server")
	}
	if err != nil {
		return nil, fault.New(fault.QueueUnavailable, "starting redis-server: %w", err)
	}
	return p, nil
}
