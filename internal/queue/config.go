package queue

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/roots"
)

// Config says how to reach Redis.
type Config = config.Redis

const defaultRetention = config.DefaultRetention

func parseURL(c Config) (*redis.Options, error) {
	parsed, err := redis.ParseURL(cmp.Or(c.URL, "redis://localhost:6379"))
	if err != nil { // its text may repeat a password
		return nil, fmt.Errorf("redis.url must look like redis://HOST:PORT/DB or rediss://HOST:PORT/DB")
	}
	return parsed, nil
}

func connect(ctx context.Context, c Config) (rdb redis.UniversalClient, address string, err error) {
	one, err := parseURL(c)
	if err != nil {
		return nil, "", fault.Or(fault.InvalidConfig, err)
	}
	options := &redis.UniversalOptions{
		Addrs: []string{one.Addr}, DB: one.DB, Username: cmp.Or(c.Username, one.Username), Password: one.Password,
		MasterName: c.Master, IsClusterMode: len(c.Cluster) > 0, PoolSize: 64, DisableIdentity: true,
	}
	if nodes := append(c.Sentinels, c.Cluster...); len(nodes) > 0 {
		options.Addrs = nodes
	}
	if !c.Password.IsZero() {
		if options.Password, err = c.Password.Read(ctx); err != nil {
			return nil, "", fault.New(fault.InvalidConfig, "redis.password: %v", err)
		}
	}
	if one.TLSConfig != nil || c.TLS || c.CAFile != "" || c.CertFile != "" {
		if options.TLSConfig, err = tlsConfig(c); err != nil {
			return nil, "", fault.Or(fault.InvalidConfig, err)
		}
	}
	address = strings.Join(options.Addrs, ", ")
	if one.Network == "unix" {
		simple := options.Simple()
		simple.Network = one.Network
		simple.Dialer = dialUnix
		return redis.NewClient(simple), address, nil
	}
	return redis.NewUniversalClient(options), address, nil
}

func tlsConfig(c Config) (*tls.Config, error) {
	pool, err := roots.Load(c.CAFile)
	if err != nil {
		return nil, fmt.Errorf("redis.ca_file: %w", err)
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: pool}
	if c.CertFile != "" {
		pair, err := tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
		if err != nil {
			return nil, fmt.Errorf("redis.cert_file: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

// Quiet stops the Redis library from printing failures that it also returns. It affects the
// whole process, so it is for main to call.
func Quiet() { logging.Disable() }
