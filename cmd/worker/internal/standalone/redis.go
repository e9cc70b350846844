package standalone

import (
	"context"
	"io"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/servers"
)

func findRedis() error {
	if _, err := exec.LookPath("redis-server"); err != nil {
		return fault.New(fault.NotFound, "redis-server must be installed").WithHint("on Debian or Ubuntu: sudo apt-get install -y redis-server")
	}
	return nil
}

// RunsRedis reports whether the config names the directory's own Redis. It refuses the config of
// a directory that was moved or copied, which would go on using the original's queue and log.
func (d *Dir) RunsRedis(cfg *config.Config) (bool, error) {
	address, err := url.Parse(cfg.Redis.URL)
	if err != nil || address.Scheme != "unix" {
		return false, nil
	}
	home, ours := strings.CutSuffix(address.Path, "/"+filepath.Join(redisDir, redisSocket))
	if ours && resolve(home) != resolve(d.Path) {
		return false, fault.New(fault.InvalidConfig, "%s was written for the directory %s", cfg.Path, home).
			WithHint("move the directory back, or replace that path with %s throughout the file", d.Path)
	}
	return ours, nil
}

// StartRedis starts the directory's Redis, with its log going to output.
func (d *Dir) StartRedis(ctx context.Context, output io.Writer) (*servers.Process, error) {
	p, err := servers.StartRedis(ctx, servers.Redis{Dir: d.path(redisDir), Socket: redisSocket, Output: output})
	if f := fault.From(err); f != nil && f.Hint == "" && ctx.Err() == nil {
		return nil, f.WithHint("if its files are damaged, move %s away and submit the unfinished jobs again; nothing is signed twice", d.path(redisDir))
	}
	return p, err
}
