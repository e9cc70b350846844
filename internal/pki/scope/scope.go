// Package scope says which tenant, environment and artifact types a certificate may sign for.
//
// Start with [Of]. The scope is a URI among the subject alternative names, which every X.509
// library parses and which needs no object identifier of our own:
//
//	signmill:scope:1?artifact=pades&artifact=xades&environment=prod&tenant=acme
package scope

import (
	"crypto/x509"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/signmill/signmill/fault"
)

const (
	scheme  = "signmill"
	prefix  = "scope:"
	version = 1
)

// Scope limits a key. An empty field sets no limit.
type Scope struct {
	Tenant      string
	Environment string
	Artifacts   []string // format names, such as "pades" or "pack"
}

// Of returns the scope of a certificate, which is the zero Scope if it states none. A scope
// that cannot be understood in full is an error, so that no limit is ever overlooked.
func Of(cert *x509.Certificate) (Scope, error) {
	uris := slices.DeleteFunc(slices.Clone(cert.URIs), func(u *url.URL) bool { return !IsURI(u) })
	if len(uris) == 0 {
		return Scope{}, nil
	}
	stated := strings.TrimPrefix(uris[0].Opaque, prefix)
	n, _ := strconv.Atoi(stated)
	if n > version {
		return Scope{}, fault.New(fault.NewerFormat, "certificate %q has a scope of version %d", cert.Subject, n).
			WithHint("upgrade Signmill")
	}
	s, ok := parse(uris[0].RawQuery)
	if !ok || n != version || len(uris) > 1 {
		return Scope{}, fault.New(fault.Forbidden, "certificate %q has a scope that cannot be read: %v", cert.Subject, uris).
			WithHint("issue it again with ca sign --tenant, --environment and --artifact")
	}
	return s, nil
}

func parse(query string) (s Scope, ok bool) {
	fields, err := url.ParseQuery(query)
	for name, values := range fields {
		switch {
		case slices.Contains(values, ""):
			return s, false
		case name == "tenant" && len(values) == 1:
			s.Tenant = values[0]
		case name == "environment" && len(values) == 1:
			s.Environment = values[0]
		case name == "artifact":
			s.Artifacts = values
		default:
			return s, false
		}
	}
	return s, err == nil
}

// IsURI reports whether a subject alternative name states a scope.
func IsURI(u *url.URL) bool { return u.Scheme == scheme && strings.HasPrefix(u.Opaque, prefix) }

// IsZero reports whether s sets no limit.
func (s Scope) IsZero() bool { return s.Tenant == "" && s.Environment == "" && len(s.Artifacts) == 0 }

// URI returns the subject alternative name that states s.
func (s Scope) URI() *url.URL {
	fields := url.Values{"artifact": s.Artifacts}
	if s.Tenant != "" {
		fields.Set("tenant", s.Tenant)
	}
	if s.Environment != "" {
		fields.Set("environment", s.Environment)
	}
	return &url.URL{Scheme: scheme, Opaque: prefix + strconv.Itoa(version), RawQuery: fields.Encode()}
}

// Permits returns a [fault.Forbidden] error unless this use lies within s. An empty argument
// is a value like any other: it does not match a limit.
func (s Scope) Permits(tenant, environment, artifact string) error {
	outside := func(what string, allowed any, asked string) error {
		return fault.New(fault.Forbidden, "the certificate is limited to %s %q, and this is %q", what, allowed, asked).
			WithHint("use a key whose certificate was issued for this %s", what)
	}
	switch {
	case s.Tenant != "" && s.Tenant != tenant:
		return outside("tenant", s.Tenant, tenant)
	case s.Environment != "" && s.Environment != environment:
		return outside("environment", s.Environment, environment)
	case len(s.Artifacts) > 0 && !slices.Contains(s.Artifacts, artifact):
		return outside("artifact type", s.Artifacts, artifact)
	}
	return nil
}

// String describes s for a person.
func (s Scope) String() string {
	var limits []string
	for _, field := range [][2]string{{"tenant", s.Tenant}, {"environment", s.Environment}, {"artifacts", strings.Join(s.Artifacts, ",")}} {
		if field[1] != "" {
			limits = append(limits, field[0]+"="+field[1])
		}
	}
	if limits == nil {
		return "unrestricted"
	}
	return strings.Join(limits, " ")
}
