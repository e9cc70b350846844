package config

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/url"
	"slices"
	"strings"

	"github.com/signmill/signmill/internal/config/secret"
)

// The scopes of an API token.
const (
	ScopeSubmit  = "submit"  // submit jobs and upload documents
	ScopeRead    = "read"    // follow jobs, and fetch outputs and proofs
	ScopeManage  = "manage"  // cancel and retry
	ScopeOperate = "operate" // see workers, keys and the log, across tenants
)

// Scopes lists them.
func Scopes() []string { return []string{ScopeSubmit, ScopeRead, ScopeManage, ScopeOperate} }

// API configures the HTTP server.
type API struct {
	Listen       string               `yaml:"listen,omitempty"`
	Metrics      string               `yaml:"metrics,omitempty"` // the address that serves /metrics
	CertFile     string               `yaml:"cert_file,omitempty"`
	KeyFile      string               `yaml:"key_file,omitempty"`
	ClientCAFile string               `yaml:"client_ca_file,omitempty"` // requires a client certificate under these roots
	MaxUploadMiB int64                `yaml:"max_upload_mib,omitempty"`
	Tokens       map[string]*APIToken `yaml:"tokens,omitempty"`
	OIDC         *OIDC                `yaml:"oidc,omitempty"`
	Webhooks     map[string]*Webhook  `yaml:"webhooks,omitempty"` // for jobs that have no tenant
}

// APIToken admits a caller, by a bearer token or by the key of a client certificate.
type APIToken struct {
	SHA256    string   `yaml:"sha256,omitempty"`     // of the bearer token
	ClientKey string   `yaml:"client_key,omitempty"` // SHA-256 of the certificate's public key
	Tenant    string   `yaml:"tenant,omitempty"`     // empty for an operator
	Scopes    []string `yaml:"scopes"`
}

// NewToken makes a bearer token.
func NewToken() string { return "smt_" + strings.ToLower(rand.Text()) }

// TokenDigest returns what the config holds of a bearer token.
func TokenDigest(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// OIDC admits callers with a JWT from an identity provider.
type OIDC struct {
	Issuer      string `yaml:"issuer"`
	Audience    string `yaml:"audience"`
	TenantClaim string `yaml:"tenant_claim,omitempty"` // "tenant" by default
	ScopeClaim  string `yaml:"scope_claim,omitempty"`  // "scope" and "scp" by default
}

// Webhook is an endpoint that may be told when a job or batch ends.
type Webhook struct {
	URL    string        `yaml:"url"`
	Secret secret.Source `yaml:"secret"` // base64, with or without "whsec_" in front

	// PreviousSecret signs each message too, while receivers change over to Secret.
	PreviousSecret secret.Source `yaml:"previous_secret,omitempty"`
}

// WebhooksOf returns a tenant's endpoints by name.
func (c *Config) WebhooksOf(tenant string) map[string]*Webhook {
	if tenant == "" {
		return c.API.Webhooks
	} else if t := c.Tenants[tenant]; t != nil {
		return t.Webhooks
	}
	return nil
}

func (c *Config) validateAPI(p *problems) {
	a := c.API
	p.unless((a.CertFile == "") == (a.KeyFile == ""), "api.cert_file", "and api.key_file go together")
	p.unless(a.ClientCAFile == "" || a.CertFile != "", "api.client_ca_file", "needs api.cert_file")
	p.unless(a.MaxUploadMiB > 0, "api.max_upload_mib", "must be positive")
	seen := map[string]bool{}
	each(p, "api.tokens", a.Tokens, func(key string, t *APIToken) {
		digest, err := hex.DecodeString(t.SHA256 + t.ClientKey)
		p.unless(err == nil && len(digest) == 32, key, "needs sha256 or client_key, as 64 hex digits; make one with: api token")
		p.unless(!seen[string(digest)], key, "is the same as another")
		seen[string(digest)] = true
		p.unless(t.ClientKey == "" || a.ClientCAFile != "", key+".client_key", "needs api.client_ca_file")
		p.unless(len(t.Scopes) > 0, key+".scopes", "must list some of %v", Scopes())
		for _, scope := range t.Scopes {
			p.unless(slices.Contains(Scopes(), scope), key+".scopes", "lists %q, which is not one of %v", scope, Scopes())
		}
		if t.Tenant != "" {
			refer(p, key+".tenant", "tenants", c.Tenants, t.Tenant)
			p.unless(!slices.Contains(t.Scopes, ScopeOperate), key+".scopes", "lists operate, which a tenant's token cannot have")
		}
	})
	if a.OIDC != nil {
		p.url("api.oidc.issuer", a.OIDC.Issuer)
		p.unless(a.OIDC.Audience != "", "api.oidc.audience", "is needed, or tokens meant for other services would do")
	}
	p.webhooks("api.webhooks", a.Webhooks)
}

func (p *problems) webhooks(section string, endpoints map[string]*Webhook) {
	each(p, section, endpoints, func(key string, w *Webhook) {
		p.url(key+".url", w.URL)
		p.check(key+".secret", w.Secret.Validate())
		if !w.PreviousSecret.IsZero() {
			p.check(key+".previous_secret", w.PreviousSecret.Validate())
		}
	})
}

func (p *problems) url(key, value string) {
	u, err := url.Parse(value)
	p.unless(err == nil && (u.Scheme == "https" || u.Scheme == "http") && u.Host != "" && u.User == nil, key, "must be an https:// address with no password in it")
}
