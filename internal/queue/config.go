package queue

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/pki/roots"
)

const defaultRetention = 72 * time.Hour

// Config says how to reach Redis: one server, a Sentinel group or a Cluster.
type Config struct {
	URL       string        `yaml:"url,omitempty"`       // redis://HOST:PORT/DB, or rediss:// for TLS
	Username  string        `yaml:"username,omitempty"`  // an ACL user
	Password  secret.Source `yaml:"password,omitempty"`  // that user's password
	TLS       bool          `yaml:"tls,omitempty"`       // use TLS, also to Sentinel and Cluster nodes
	CAFile    string        `yaml:"ca_file,omitempty"`   // roots for the server's certificate
	CertFile  string        `yaml:"cert_file,omitempty"` // a client certificate
	KeyFile   string        `yaml:"key_file,omitempty"`  // its key
	Master    string        `yaml:"master,omitempty"`    // the name that the Sentinels know
	Sentinels []string      `yaml:"sentinels,omitempty"` // HOST:PORT of each
	Cluster   []string      `yaml:"cluster,omitempty"`   // HOST:PORT of some nodes
	Retention time.Duration `yaml:"retention,omitempty"` // how long ended jobs are remembered
}

// Validate names the first key with a bad value.
func (c Config) Validate() error {
	_, err := c.options()
	switch {
	case err != nil:
		return err
	case len(c.Cluster) > 0 && len(c.Sentinels) > 0:
		return fmt.Errorf("redis.cluster and redis.sentinels exclude each other")
	case (c.Master == "") != (len(c.Sentinels) == 0):
		return fmt.Errorf("redis.master and redis.sentinels go together")
	case (c.CertFile == "") != (c.KeyFile == ""):
		return fmt.Errorf("redis.cert_file and redis.key_file go together")
	case c.Retention != 0 && c.Retention < time.Minute:
		return fmt.Errorf("redis.retention must be a minute or more")
	}
	return nil
}

func (c Config) options() (*redis.Options, error) {
	parsed, err := redis.ParseURL(cmp.Or(c.URL, "redis://localhost:6379"))
	if err != nil { // its text may repeat a password
		return nil, fmt.Errorf("redis.url must look like redis://HOST:PORT/DB or rediss://HOST:PORT/DB")
	}
	return parsed, nil
}

func (c Config) client(ctx context.Context) (rdb redis.UniversalClient, address string, err error) {
	one, err := c.options()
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
		if options.TLSConfig, err = c.tls(); err != nil {
			return nil, "", fault.Or(fault.InvalidConfig, err)
		}
	}
	address = strings.Join(options.Addrs, ", ")
	if one.Network == "unix" {
		simple := options.Simple()
		simple.Network = one.Network
		return redis.NewClient(simple), address, nil
	}
	return redis.NewUniversalClient(options), address, nil
}

func (c Config) tls() (*tls.Config, error) {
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
