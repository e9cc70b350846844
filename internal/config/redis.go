package config

import (
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/internal/config/secret"
)

// Redis says how to reach Redis: one server, a Sentinel group or a Cluster.
type Redis struct {
	URL              string        `yaml:"url,omitempty"`               // redis://HOST:PORT/DB, or rediss:// for TLS
	Username         string        `yaml:"username,omitempty"`          // an ACL user
	Password         secret.Source `yaml:"password,omitempty"`          // that user's password
	TLS              bool          `yaml:"tls,omitempty"`               // use TLS, also to Sentinel and Cluster nodes
	CAFile           string        `yaml:"ca_file,omitempty"`           // roots for the server's certificate
	CertFile         string        `yaml:"cert_file,omitempty"`         // a client certificate
	KeyFile          string        `yaml:"key_file,omitempty"`          // its key
	Master           string        `yaml:"master,omitempty"`            // the name that the Sentinels know
	Sentinels        []string      `yaml:"sentinels,omitempty"`         // HOST:PORT of each
	SentinelUsername string        `yaml:"sentinel_username,omitempty"` // an ACL user of the Sentinels
	SentinelPassword secret.Source `yaml:"sentinel_password,omitempty"` // that user's password, or the Sentinels' requirepass
	Cluster          []string      `yaml:"cluster,omitempty"`           // HOST:PORT of some nodes
	Retention        time.Duration `yaml:"retention,omitempty"`         // how long ended jobs are remembered
}

// DefaultRetention is how long ended jobs are remembered unless redis.retention is set.
const DefaultRetention = 72 * time.Hour

func (r *Redis) validate(p *problems) {
	// The message leaves the value out, because it may hold a password.
	p.unless(r.URL == "" || isRedisURL(r.URL), "redis.url", "must look like redis://HOST:PORT/DB or rediss://HOST:PORT/DB")
	p.unless(len(r.Cluster) == 0 || len(r.Sentinels) == 0, "redis.cluster", "and redis.sentinels exclude each other")
	p.unless((r.Master == "") == (len(r.Sentinels) == 0), "redis.master", "and redis.sentinels go together")
	p.unless((r.CertFile == "") == (r.KeyFile == ""), "redis.cert_file", "and redis.key_file go together")
	p.unless(r.Retention == 0 || r.Retention >= time.Minute, "redis.retention", "must be a minute or more")
	p.secret("redis.password", r.Password)
	p.secret("redis.sentinel_password", r.SentinelPassword)
	p.unless(r.SentinelPassword.IsZero() || len(r.Sentinels) > 0, "redis.sentinel_password", "needs redis.sentinels")
	p.unless(r.SentinelUsername == "" || !r.SentinelPassword.IsZero(), "redis.sentinel_username", "needs redis.sentinel_password")
}

// isRedisURL checks the scheme and the path. The Redis client checks any options in the query.
func isRedisURL(text string) bool {
	u, err := url.Parse(text)
	if err != nil {
		return false
	}
	switch u.Scheme {
	case "unix":
		return u.Path != ""
	case "redis", "rediss":
		database := strings.Trim(u.Path, "/")
		_, err := strconv.Atoi(database)
		return database == "" || err == nil
	}
	return false
}
