package config

import (
	"cmp"
	"errors"
	"net/url"
	"os"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/textfile"
)

// ServiceAuth says how to log in to a key service. The clouds have credential chains of their own.
type ServiceAuth struct {
	Profile string `yaml:"profile,omitempty"` // AWS: a profile of the shared config

	Token secret.Source `yaml:"token,omitempty"` // a Vault token, or a CSC access token

	RoleID   string        `yaml:"role_id,omitempty"` // Vault's AppRole login
	SecretID secret.Source `yaml:"secret_id,omitempty"`
	Role     string        `yaml:"role,omitempty"` // Vault's Kubernetes or JWT login
	JWT      secret.Source `yaml:"jwt,omitempty"`
	Mount    string        `yaml:"mount,omitempty"` // where either login is mounted

	Username     string        `yaml:"username,omitempty"` // CSC's auth/login
	Password     secret.Source `yaml:"password,omitempty"`
	ClientID     string        `yaml:"client_id,omitempty"` // CSC's OAuth 2.0 client credentials
	ClientSecret secret.Source `yaml:"client_secret,omitempty"`
	TokenURL     string        `yaml:"token_url,omitempty"` // if the service's info does not lead to it
}

// Kind returns the token's provider, which is pkcs11 unless it names another.
func (t *Token) Kind() string { return cmp.Or(t.Provider, keyuri.PKCS11) }

// everyService lists the settings that all key services take, and serviceSettings the others.
var (
	everyService    = []string{"endpoint", "tls_roots", "client_certificate", "client_key"}
	serviceSettings = map[string][]string{
		keyuri.AWS:   {"region", "auth.profile"},
		keyuri.Vault: {"mount", "namespace", "auth.token", "auth.role_id", "auth.secret_id", "auth.role", "auth.jwt", "auth.mount"},
		keyuri.CSC:   {"pin", "otp", "auth.token", "auth.username", "auth.password", "auth.client_id", "auth.client_secret", "auth.token_url"},
	}
)

// takes reports whether a setting means something to the token's provider.
func (t *Token) takes(setting string) bool {
	switch {
	case slices.Contains([]string{"provider", "rate", "sessions", "timeout"}, setting):
		return true
	case t.Kind() != keyuri.PKCS11:
		return slices.Contains(everyService, setting) || slices.Contains(serviceSettings[t.Kind()], setting)
	}
	for _, settings := range serviceSettings {
		if setting != "pin" && slices.Contains(settings, setting) {
			return false
		}
	}
	return !slices.Contains(everyService, setting)
}

// given returns the names of the settings that a struct has values for.
func given(prefix string, settings any) (names []string) {
	for field, value := range reflect.ValueOf(settings).Fields() {
		name := keyOf(field)
		if auth, ok := value.Interface().(ServiceAuth); ok {
			names = append(names, given(name+".", auth)...)
		} else if !value.IsZero() {
			names = append(names, prefix+name)
		}
	}
	return names
}

// ValidateService checks the settings of a key service that come from outside a config file.
func (t *Token) ValidateService() error {
	p := &problems{}
	p.provider("token", t)
	return errors.Join(*p...)
}

// Set gives a token one setting from a command line, such as auth.token.file. A path is made
// absolute from the working directory. An error does not repeat the value, which may be a secret
// that was given by mistake.
func (t *Token) Set(key, value string) error {
	node := &yaml.Node{Kind: yaml.ScalarNode, Value: value}
	for _, name := range slices.Backward(strings.Split(key, ".")) {
		node = &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{{Kind: yaml.ScalarNode, Value: name}, node}}
	}
	text, err := yaml.Marshal(node)
	if err != nil || textfile.DecodeYAML(text, t) != nil {
		return fault.New(fault.InvalidRequest, "%s is no setting of a token, or takes another kind of value", key).
			WithHint("docs/configuration.md lists the settings; a secret is named by its source, as in auth.token.file=FILE")
	}
	p := &problems{}
	p.fractions(readOutline(text), "", reflect.ValueOf(t))
	if len(*p) > 0 {
		return fault.New(fault.InvalidRequest, "%s must be a whole number", key)
	}
	dir, err := os.Getwd()
	if err != nil {
		return err
	}
	resolvePaths(reflect.ValueOf(t), dir, false)
	return nil
}

// provider checks that a token has only the settings that its provider takes, and those of a key
// service in full.
func (p *problems) provider(key string, t *Token) {
	if !p.unless(slices.Contains(keyuri.Providers(), t.Kind()), key+".provider", "must be one of %v", keyuri.Providers()) {
		return
	}
	for _, setting := range given("", *t) {
		p.unless(t.takes(setting), key+"."+setting, "is not a setting of provider %s", t.Kind())
	}
	p.unless(t.Rate >= 0, key+".rate", "must not be negative")
	if t.Kind() == keyuri.PKCS11 {
		return
	}
	p.unless(t.Sessions >= 0 && t.Timeout >= 0, key, "takes no negative number")
	p.unless(t.Endpoint != "" || t.Kind() != keyuri.CSC, key+".endpoint", "must be the service's address, such as https://HOST/csc/v2")
	p.serviceURL(key+".endpoint", t.Endpoint)
	p.unless(t.ClientKey == "" || t.ClientCertificate != "", key+".client_key", "needs client_certificate")
	p.secret(key+".pin", t.PIN)
	p.secret(key+".otp", t.OTP)
	p.serviceAuth(key+".auth", t.Auth)
}

func (p *problems) serviceAuth(key string, a ServiceAuth) {
	p.unless((a.RoleID == "") == a.SecretID.IsZero(), key, "needs role_id and secret_id together")
	p.unless(a.Role != "" || a.JWT.IsZero(), key+".jwt", "needs role")
	p.unless((a.Username == "") == a.Password.IsZero(), key, "needs username and password together")
	p.unless((a.ClientID == "") == a.ClientSecret.IsZero(), key, "needs client_id and client_secret together")
	p.unless(a.TokenURL == "" || a.ClientID != "", key+".token_url", "needs client_id")
	p.serviceURL(key+".token_url", a.TokenURL)
	p.secret(key+".token", a.Token)
	p.secret(key+".secret_id", a.SecretID)
	p.secret(key+".jwt", a.JWT)
	p.secret(key+".password", a.Password)
	p.secret(key+".client_secret", a.ClientSecret)

	logins := slices.DeleteFunc(given("", a), func(name string) bool {
		return !slices.Contains([]string{"token", "role_id", "role", "username", "client_id"}, name)
	})
	p.unless(len(logins) <= 1, key, "takes one way to log in, and has %s", strings.Join(logins, " and "))
}

// serviceURL does not repeat a bad address, which may hold a password.
func (p *problems) serviceURL(key, address string) {
	if address == "" {
		return
	}
	u, err := url.Parse(address)
	if p.unless(err == nil && u.Hostname() != "" && (u.Scheme == "https" || u.Scheme == "http"), key, "must be an https:// or http:// address") {
		p.unless(u.User == nil && u.RawQuery == "" && u.Fragment == "", key, "must hold no credentials and no query; secrets go under auth")
	}
}

// keyURI checks that a URI is of the kind that its token takes.
func (p *problems) keyURI(key, uri string, t *Token) {
	if t == nil || !slices.Contains(keyuri.Providers(), t.Kind()) {
		return // reported where the token is named or defined
	}
	if !p.unless(keyuri.ProviderOf(uri) == t.Kind(), key, "must look like %s, since its token's provider is %s", keyuri.Example(t.Kind()), t.Kind()) {
		return
	}
	if t.Kind() == keyuri.PKCS11 {
		p.uri(key, uri)
		return
	}
	_, err := keyuri.Parse(uri)
	p.check(key, err)
}
