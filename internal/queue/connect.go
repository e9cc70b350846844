package queue

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"golang.org/x/sync/singleflight"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/pki/roots"
)

// Config says how to reach Redis.
type Config = config.Redis

// commandConnections is the size of the pool for each server, apart from blocking commands.
const commandConnections = 64

// connect makes a client, which dials on first use. The address is for messages.
func connect(ctx context.Context, c config.Redis, shards int) (rdb redis.UniversalClient, address string, err error) {
	fromURL, err := redis.ParseURL(cmp.Or(c.URL, "redis://localhost:6379"))
	if err != nil { // its text may repeat a password
		return nil, "", errors.New("redis.url must look like redis://HOST:PORT/DB or rediss://HOST:PORT/DB")
	}
	options := &redis.UniversalOptions{
		Addrs:            []string{fromURL.Addr},
		DB:               fromURL.DB,
		Username:         cmp.Or(c.Username, fromURL.Username),
		Password:         fromURL.Password,
		MasterName:       c.Master,
		SentinelUsername: c.SentinelUsername,
		IsClusterMode:    len(c.Cluster) > 0,
		PoolSize:         commandConnections + shards*blockingPerShard,
		DisableIdentity:  true,
	}
	if nodes := slices.Concat(c.Sentinels, c.Cluster); len(nodes) > 0 {
		options.Addrs = nodes
	}
	if !c.Password.IsZero() {
		login, err := newLogin(ctx, options.Username, c.Password)
		if err != nil {
			return nil, "", fmt.Errorf("redis.password: %w", err)
		}
		options.CredentialsProviderContext = login.credentials
	}
	if !c.SentinelPassword.IsZero() { // go-redis takes this one only once
		options.SentinelPassword, err = c.SentinelPassword.Read(ctx)
		if err != nil {
			return nil, "", fmt.Errorf("redis.sentinel_password: %w", err)
		}
	}
	if fromURL.TLSConfig != nil || c.TLS || c.CAFile != "" || c.CertFile != "" {
		options.TLSConfig, err = tlsConfig(c)
		if err != nil {
			return nil, "", err
		}
	}
	address = strings.Join(options.Addrs, ", ")
	if fromURL.Network == "unix" {
		simple := options.Simple()
		simple.Network = fromURL.Network
		simple.Dialer = dialUnix
		return redis.NewClient(simple), address, nil
	}
	return redis.NewUniversalClient(options), address, nil
}

// login reads the password afresh for each new connection, so that it can be rotated under a
// running program, or be a short-lived token from a cloud's IAM.
type login struct {
	username string
	source   secret.Source
	reads    singleflight.Group // a pool that reconnects all at once runs the source's command once
	last     atomic.Pointer[string]
}

// newLogin reads the password a first time, so that a source that cannot be read is refused at the start.
func newLogin(ctx context.Context, username string, source secret.Source) (*login, error) {
	password, err := source.Read(ctx)
	if err != nil {
		return nil, err
	}
	l := &login{username: username, source: source}
	l.last.Store(&password)
	return l, nil
}

// credentials falls back on the last password if the source fails, as a file does while it is rewritten.
func (l *login) credentials(ctx context.Context) (username, password string, err error) {
	if l.source.Prompt { // a person is asked only once
		return l.username, *l.last.Load(), nil
	}
	read := l.reads.DoChan("", func() (any, error) {
		fresh, err := l.source.Read(context.WithoutCancel(ctx))
		if err == nil {
			l.last.Store(&fresh)
		}
		return nil, err
	})
	select {
	case <-read:
		return l.username, *l.last.Load(), nil
	case <-ctx.Done():
		return "", "", ctx.Err()
	}
}

func tlsConfig(c config.Redis) (*tls.Config, error) {
	pool, err := roots.Load(c.CAFile)
	if err != nil {
		return nil, fmt.Errorf("redis.ca_file: %w", err)
	}
	settings := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: pool}
	if c.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("redis.cert_file: %w", err)
		}
		settings.Certificates = []tls.Certificate{pair}
	}
	return settings, nil
}

// Quiet stops the Redis library from printing failures that it also returns. It affects the
// whole process, so it is for main to call.
func Quiet() { logging.Disable() }
