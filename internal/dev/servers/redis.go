package servers

import (
	"context"
	"errors"
	"net"
	"os/exec"
	"path/filepath"

	"github.com/signmill/signmill/fault"
)

// Redis describes a Redis server with an append-only file.
type Redis struct {
	Dir  string   // holds its data and redis.log
	Addr string   // empty for a free loopback port
	Args []string // further options of redis-server, which override the defaults
}

// StartRedis returns once the server has loaded its data and listens. Only the wait ends with ctx.
func StartRedis(ctx context.Context, r Redis) (*Process, error) {
	p, err := child{
		log:   filepath.Join(r.Dir, "redis.log"),
		ready: "Ready to accept connections",
		command: func(addr string) *exec.Cmd {
			host, port, _ := net.SplitHostPort(addr) // redis-server reports a bad one
			args := []string{"--bind", host, "--port", port, "--dir", r.Dir, "--appendonly", "yes", "--save", ""}
			return exec.Command("redis-server", append(args, r.Args...)...)
		},
	}.start(ctx, r.Addr)
	if errors.Is(err, exec.ErrNotFound) {
		return nil, fault.New(fault.QueueUnavailable, "redis-server is not installed").WithHint("on Debian: sudo apt-get install redis-server")
	}
	if err != nil {
		return nil, fault.New(fault.QueueUnavailable, "starting redis-server: %w", err)
	}
	return p, nil
}
