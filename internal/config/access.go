package config

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// Folder parses a URL as a prefix that ends at a slash, so that "a" never covers "ab".
func Folder(url string) (store.Ref, error) {
	ref, err := store.ParseRef(url)
	if ref.Key != "" && !strings.HasSuffix(ref.Key, "/") {
		ref.Key += "/"
	}
	return ref, err
}

// Within reports whether an object or prefix lies under one of the folders.
func Within(ref store.Ref, folders ...string) bool {
	return slices.ContainsFunc(folders, func(url string) bool {
		folder, err := Folder(url)
		return err == nil && folder.Holds(ref)
	})
}

// LogFolder returns the location of the audit log.
func (c *Config) LogFolder() (store.Ref, error) {
	return c.required("audit.location", c.Audit.Location)
}

// StagingFolder returns the prefix for a tenant's uploads and their outputs.
func (c *Config) StagingFolder(tenant string) (store.Ref, error) {
	ref, err := c.required("staging", c.Staging)
	if tenant != "" {
		ref.Key += "tenants/" + tenant + "/"
	}
	return ref, err
}

func (c *Config) required(key, url string) (store.Ref, error) {
	if url == "" {
		return store.Ref{}, fault.New(fault.InvalidConfig, "%s: %s is not set", c.Path, key).WithHint("set it to s3://BUCKET/PREFIX/ or file:///FOLDER/")
	}
	return Folder(url)
}

// MayRead reports whether a tenant's job may read an object or prefix. The empty tenant is the
// operator, who is not limited to any prefix.
func (c *Config) MayRead(tenant string, ref store.Ref) error {
	return c.may(tenant, "read", ref, func(t *Tenant) []string { return slices.Concat(t.Sources, t.Destinations) })
}

// MayWrite is MayRead for writing. No job may write to the audit log.
func (c *Config) MayWrite(tenant string, ref store.Ref) error {
	if err := c.may(tenant, "write to", ref, func(t *Tenant) []string { return t.Destinations }); err != nil {
		return err
	}
	if Within(ref, c.Audit.Location) {
		return fault.New(fault.Forbidden, "%s is inside the audit log's location", ref).WithHint("choose another destination")
	}
	return nil
}

func (c *Config) may(tenant, verb string, ref store.Ref, folders func(*Tenant) []string) error {
	// Some stores map keys to paths, where these would leave the prefix that they seem to be in.
	key := "/" + strings.TrimSuffix(ref.Key, "/")
	if path.Clean(key) != key || strings.Contains(key, `..\`) {
		return fault.New(fault.Forbidden, `%s has an empty, "." or ".." part`, ref).WithHint("give the object a plain name")
	}
	if tenant == "" { // a tenant's own prefixes are all among the named folders
		return c.mayReach(ref)
	}
	t, err := c.tenant(tenant)
	if err != nil {
		return err
	}
	allowed := folders(t)
	staging, err := c.StagingFolder(tenant)
	if err == nil && Within(ref, staging.String()) {
		return nil
	}
	if !Within(ref, allowed...) || Within(ref, c.Staging, c.Audit.Location) {
		return fault.New(fault.Forbidden, "tenant %s may not %s %s", tenant, verb, ref).WithHint("its prefixes are %v", allowed)
	}
	return nil
}

func (c *Config) tenant(name string) (*Tenant, error) {
	if t := c.Tenants[name]; t != nil {
		return t, nil
	}
	return nil, fault.New(fault.Forbidden, "there is no tenant %q", name).WithHint("add it under tenants in the config")
}

// ProfileFor returns the name of the profile that a tenant's job gets when it asks for the
// given one, which may be empty.
func (c *Config) ProfileFor(tenant, asked string) (string, error) {
	name, err := pick(c, tenant, asked, "profile", fault.UnknownProfile, c.Profiles, func(t *Tenant) []string { return t.Profiles })
	if err == nil && c.Profiles[name].Tenant != "" && c.Profiles[name].Tenant != tenant {
		return "", fault.New(fault.Forbidden, "profile %s signs for one tenant only", name).WithHint("submit the job as that tenant")
	}
	return name, err
}

// TrustFor is ProfileFor for trust files.
func (c *Config) TrustFor(tenant, asked string) (string, error) {
	return pick(c, tenant, asked, "trust file", fault.InvalidRequest, c.Trust, func(t *Tenant) []string { return t.Trust })
}

// pick chooses among a section's entries. A tenant sees only its own, the first by default.
func pick[V any](c *Config, tenant, asked, what string, unknown fault.Code, all map[string]V, own func(*Tenant) []string) (string, error) {
	names := slices.Sorted(maps.Keys(all))
	fallback := Default
	if tenant != "" {
		t, err := c.tenant(tenant)
		if err != nil {
			return "", err
		}
		names = own(t)
		unknown = fault.Forbidden
		if len(names) > 0 {
			fallback = names[0]
		}
	}
	name := cmp.Or(asked, fallback)
	if len(names) == 0 {
		return "", fault.New(unknown, "there is no %s %q to use", what, name).WithHint("the config offers none; docs/configuration.md shows how to add one")
	}
	if !slices.Contains(names, name) {
		return "", fault.New(unknown, "there is no %s %q to use", what, name).WithHint("choose one of %v, or add it to the config", names)
	}
	return name, nil
}

// Skips reports whether a listing of source should leave out an object, because it is in the staging
// area, the log or the destination. A source that is itself inside one of those keeps its objects.
func (c *Config) Skips(source, object store.Ref, destination string) bool {
	return slices.ContainsFunc([]string{c.Staging, c.Audit.Location, destination}, func(folder string) bool {
		return Within(object, folder) && !Within(source, folder)
	})
}
