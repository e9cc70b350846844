// Package config reads the one YAML file that every program but ca shares.
//
// Start with [Load]. It refuses an unknown key or a bad value by name, and resolves relative
// paths from the file's own folder. docs/configuration.md describes each key.
package config

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/signing"
)

// Version is the newest version of the file's format.
const Version = 1

// Default names the profile and the trust file of a job that names none.
const Default = "default"

// Production is the environment unless the file names another.
const Production = "production"

// Config is the whole file.
type Config struct {
	Version       int                  `yaml:"version,omitempty"`
	Environment   string               `yaml:"environment,omitempty"`
	Redis         Redis                `yaml:"redis,omitempty"`
	S3            store.S3Config       `yaml:"s3,omitempty"`
	Staging       string               `yaml:"staging,omitempty"`                    // a prefix for uploads and their outputs
	StagingExpiry time.Duration        `yaml:"staging_expiry,omitempty"`             // after which workers delete them; never if zero
	Folders       []string             `yaml:"folders,omitempty" config:"path"`      // where jobs may read and write files
	FolderState   string               `yaml:"folder_state,omitempty" config:"path"` // where the metadata of outputs in folders is kept
	Audit         Audit                `yaml:"audit,omitempty"`
	Tokens        map[string]*Token    `yaml:"tokens,omitempty"`
	Algorithms    signing.Allowlist    `yaml:"algorithms,omitempty"`
	Profiles      map[string]*Profile  `yaml:"profiles,omitempty"`
	Trust         map[string]string    `yaml:"trust,omitempty" config:"path"` // trust or PEAC files, by name
	Timestamps    []TimestampAuthority `yaml:"timestamps,omitempty"`          // authorities, in the order to ask them
	Revocation    Revocation           `yaml:"revocation,omitempty"`
	AllowHosts    []string             `yaml:"allow_hosts,omitempty"` // private hosts that certificates and webhooks may name
	Tenants       map[string]*Tenant   `yaml:"tenants,omitempty"`
	API           API                  `yaml:"api,omitempty"`
	Schedules     map[string]*Schedule `yaml:"schedules,omitempty"`
	Archive       Archive              `yaml:"archive,omitempty"`
	Worker        Worker               `yaml:"worker,omitempty"`

	// Path is the file that was read.
	Path string `yaml:"-"`

	outline outline
}

// Audit says where the log is, and names the key that signs its checkpoints.
type Audit struct {
	Location    string        `yaml:"location,omitempty"` // a bucket, prefix or folder
	Key         *Key          `yaml:"key,omitempty"`      // P-256 or Ed25519
	Origin      string        `yaml:"origin,omitempty"`   // names the log in its checkpoints
	AnchorEvery time.Duration `yaml:"anchor_every,omitempty"`
	ObjectLock  time.Duration `yaml:"object_lock,omitempty"` // how long segments are retained
}

// Token is a PKCS#11 token or a key service.
type Token struct {
	Provider string  `yaml:"provider,omitempty"` // pkcs11 if empty
	Rate     float64 `yaml:"rate,omitempty"`     // signatures a second, for all workers together

	Module   string        `yaml:"module,omitempty" config:"path"`
	SHA256   string        `yaml:"sha256,omitempty"` // pins the module's file
	URI      string        `yaml:"uri,omitempty"`
	PIN      secret.Source `yaml:"pin,omitempty"`
	Sessions int           `yaml:"sessions,omitempty"` // 1 serializes all use, as USB tokens need
	Idle     time.Duration `yaml:"idle,omitempty"`     // after which the login lapses
	Timeout  time.Duration `yaml:"timeout,omitempty"`  // of one call

	Parameters string `yaml:"parameters,omitempty"` // for the module's C_Initialize
	UserType   uint   `yaml:"user_type,omitempty"`  // a vendor's, in place of CKU_USER

	// Env holds variables that the module reads, such as SOFTHSM2_CONF.
	Env map[string]string `yaml:"env,omitempty"`

	// These are for key services.
	Endpoint          string        `yaml:"endpoint,omitempty"`
	Region            string        `yaml:"region,omitempty"`    // AWS
	Mount             string        `yaml:"mount,omitempty"`     // of Vault's Transit engine
	Namespace         string        `yaml:"namespace,omitempty"` // Vault
	Auth              ServiceAuth   `yaml:"auth,omitempty"`
	OTP               secret.Source `yaml:"otp,omitempty"` // CSC
	TLSRoots          string        `yaml:"tls_roots,omitempty" config:"path"`
	ClientCertificate string        `yaml:"client_certificate,omitempty" config:"path"`
	ClientKey         string        `yaml:"client_key,omitempty" config:"path"` // the certificate's file if empty
}

// Profile is what a job names in place of a key.
type Profile struct {
	Algorithm   signing.Algorithm    `yaml:"algorithm,omitempty"`
	Keys        []*Key               `yaml:"keys"`
	Tenant      string               `yaml:"tenant,omitempty"`
	Environment string               `yaml:"environment,omitempty"`
	Formats     []string             `yaml:"formats,omitempty"` // all, if empty
	Level       formats.Level        `yaml:"level,omitempty"`   // the least that a job gets
	PDF         formats.PDFOptions   `yaml:"pdf,omitempty"`
	PDFPassword secret.Source        `yaml:"pdf_password,omitempty"`
	XML         formats.XMLOptions   `yaml:"xml,omitempty"`
	CAdES       formats.CAdESOptions `yaml:"cades,omitempty"`
	JWS         formats.JWSOptions   `yaml:"jws,omitempty"`
	Pack        formats.PackOptions  `yaml:"pack,omitempty"`
}

// Key is a private key in a token, with its certificates.
type Key struct {
	Token    string `yaml:"token"`
	URI      string `yaml:"uri"`
	Failover string `yaml:"failover,omitempty"` // a second token that holds the same key

	// FailoverURI names the key in the failover token, if URI does not.
	FailoverURI string `yaml:"failover_uri,omitempty"`

	// Certificate is a file or a pkcs11: URI. Without it, the token's certificates are searched.
	Certificate string `yaml:"certificate,omitempty" config:"path"`

	// The window in which the key signs, if narrower than its certificate's validity.
	NotBefore time.Time `yaml:"not_before,omitempty"`
	NotAfter  time.Time `yaml:"not_after,omitempty"`
}

// Tenant bounds what one customer's jobs may touch.
type Tenant struct {
	Profiles     []string `yaml:"profiles,omitempty"`
	Sources      []string `yaml:"sources,omitempty"`      // prefixes that it may read
	Destinations []string `yaml:"destinations,omitempty"` // prefixes that it may write and read
	Trust        []string `yaml:"trust,omitempty"`        // names of trust files; the first is its default

	Rate     float64             `yaml:"rate,omitempty"`  // API requests a second
	Quota    int64               `yaml:"quota,omitempty"` // open jobs
	Webhooks map[string]*Webhook `yaml:"webhooks,omitempty"`
}

// Worker sizes a worker process.
type Worker struct {
	Concurrency int           `yaml:"concurrency,omitempty"` // jobs at once; by default it follows the tokens and cores
	MemoryMiB   int64         `yaml:"memory_mib,omitempty"`  // for the documents in flight
	Drain       time.Duration `yaml:"drain,omitempty"`       // how long running jobs get after SIGTERM
	LogLevel    string        `yaml:"log_level,omitempty"`
	Metrics     string        `yaml:"metrics,omitempty"` // the address that serves /metrics
}

// TenantNames lists the tenants in order, after the empty name that the operator's own jobs have.
func (c *Config) TenantNames() []string {
	return append([]string{""}, slices.Sorted(maps.Keys(c.Tenants))...)
}

// setDefaults fills in what the file leaves out.
func (c *Config) setDefaults() {
	c.Environment = cmp.Or(c.Environment, Production)
	c.Audit.Origin = cmp.Or(c.Audit.Origin, "signmill/"+c.Environment)
	c.Archive.RenewBefore = cmp.Or(c.Archive.RenewBefore, 90*24*time.Hour)
	c.Revocation.MaxCRLMiB = cmp.Or(c.Revocation.MaxCRLMiB, defaultMaxCRLMiB)
	c.API.Listen = cmp.Or(c.API.Listen, "127.0.0.1:8080")
	c.API.MaxUploadMiB = cmp.Or(c.API.MaxUploadMiB, 1024)
	c.Worker.MemoryMiB = cmp.Or(c.Worker.MemoryMiB, 256)
	c.Worker.Drain = cmp.Or(c.Worker.Drain, 25*time.Second)
	c.Worker.LogLevel = cmp.Or(c.Worker.LogLevel, "info")
	if c.Algorithms == nil {
		c.Algorithms = signing.Allowlist{signing.PS256}
	}
	for _, p := range c.Profiles {
		if p != nil {
			p.Algorithm = cmp.Or(p.Algorithm, signing.PS256)
			p.Level = cmp.Or(p.Level, formats.BB)
			p.Environment = cmp.Or(p.Environment, c.Environment)
		}
	}
}
