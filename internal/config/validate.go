package config

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/signing"
)

// problems collects all that is wrong, so that one run shows it.
type problems []error

// unless notes a problem with a key if ok is false. It returns ok.
func (p *problems) unless(ok bool, key, format string, args ...any) bool {
	if !ok {
		*p = append(*p, fmt.Errorf("%s %s", key, fmt.Sprintf(format, args...)))
	}
	return ok
}

func (p *problems) secret(key string, source secret.Source) {
	if !source.IsZero() {
		p.check(key, source.Validate())
	}
}

func (p *problems) check(key string, err error) { p.unless(err == nil, key+":", "%v", err) }

func (p *problems) uri(key, uri string) {
	_, err := p11uri.Parse(uri)
	p.check(key, err)
}

func (p *problems) prefixes(key string, urls ...string) {
	for _, url := range urls {
		ref, err := store.ParseRef(url)
		p.unless(url == "" || err == nil, key, "must look like s3://BUCKET/PREFIX/ or file:///FOLDER/, not %q", url)
		p.unless(!ref.IsFile() || fs.ValidPath(strings.TrimSuffix(ref.Key, "/")), key, `must name a folder with no empty, "." or ".." part, not %q`, url)
	}
}

// refer checks that each name is defined in a section.
func refer[V any](p *problems, key, section string, defined map[string]V, names ...string) {
	for _, name := range names {
		_, ok := defined[name]
		p.unless(ok, key, "names %q, but the %s are %v", name, section, slices.Sorted(maps.Keys(defined)))
	}
}

// each checks the entries of a section in order.
func each[V any](p *problems, section string, entries map[string]*V, check func(key string, entry *V)) {
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		key := section + "." + name
		p.unless(ValidName(name), key, "must be named with letters, digits, '.', '_' and '-' only")
		if p.unless(entries[name] != nil, key, "is empty") {
			check(key, entries[name])
		}
	}
}

var name = regexp.MustCompile(`^[\pL\pN][\pL\pN._-]*$`) // a count here would take milliseconds to compile

// ValidName reports whether s can name a token, profile or tenant.
func ValidName(s string) bool { return utf8.RuneCountInString(s) <= 64 && name.MatchString(s) }

func (c *Config) validate() error {
	p := &problems{}
	c.Redis.validate(p)
	c.validateFolders(p)
	p.prefixes("staging", c.Staging)
	p.unless(c.StagingExpiry == 0 || c.StagingExpiry >= time.Minute, "staging_expiry", "must be a minute or more")
	p.unless(c.StagingExpiry == 0 || c.Staging != "", "staging_expiry", "needs staging")
	p.prefixes("audit.location", c.Audit.Location)
	p.unless(c.Audit.AnchorEvery >= 0 && c.Audit.ObjectLock >= 0, "audit", "takes no negative duration")
	if c.Audit.Key != nil {
		c.validateKey(p, "audit.key", c.Audit.Key)
	}
	p.unless(!strings.ContainsAny(c.Audit.Origin, " \t\n+"), "audit.origin", "takes no space or plus sign")
	for i, authority := range c.Timestamps {
		if err := authority.Validate(); err != nil {
			*p = append(*p, fmt.Errorf("timestamps[%d].%w", i, err))
		}
	}
	p.unless(c.Revocation.MaxCRLMiB > 0 && c.Revocation.MaxCRLMiB <= mostMaxCRLMiB, "revocation.max_crl_mib", "must be from 1 to %d", mostMaxCRLMiB)
	for _, algorithm := range c.Algorithms {
		p.unless(signing.All().Check(algorithm) == nil, "algorithms", "lists %q, which is not one of %v", algorithm, signing.All())
	}
	each(p, "tokens", c.Tokens, func(key string, t *Token) {
		p.provider(key, t)
		if t.Kind() != keyuri.PKCS11 {
			return
		}
		pin, err := hex.DecodeString(t.SHA256)
		p.unless(t.Module != "", key+".module", "must be the path of a PKCS#11 library")
		p.unless(t.SHA256 == "" || err == nil && len(pin) == 32, key+".sha256", "must be 64 hex digits")
		p.uri(key+".uri", t.URI)
		p.unless(t.Sessions >= 0 && t.Idle >= 0 && t.Timeout >= 0, key, "takes no negative number")
		p.secret(key+".pin", t.PIN)
	})
	each(p, "profiles", c.Profiles, func(key string, profile *Profile) { c.validateProfile(p, key, profile) })
	each(p, "tenants", c.Tenants, func(key string, t *Tenant) {
		refer(p, key+".profiles", "profiles", c.Profiles, t.Profiles...)
		refer(p, key+".trust", "trust files", c.Trust, t.Trust...)
		p.prefixes(key+".sources", t.Sources...)
		p.prefixes(key+".destinations", t.Destinations...)
		p.unless(t.Rate >= 0 && t.Quota >= 0, key, "takes no negative number")
		p.webhooks(key+".webhooks", t.Webhooks)
	})
	c.validateAPI(p)
	if len(*p) == 0 { // the check of a schedule relies on valid profiles and tenants
		each(p, "schedules", c.Schedules, func(key string, s *Schedule) { c.validateSchedule(p, key, s) })
	}
	p.unless(c.Archive.RenewBefore > 0, "archive.renew_before", "must be positive")
	p.prefixes("archive.write_once", c.Archive.WriteOnce...)
	p.unless(!slices.Contains(c.Archive.WriteOnce, ""), "archive.write_once", "has an empty prefix")
	w := c.Worker
	p.unless(w.Concurrency >= 0 && w.Drain >= 0, "worker", "takes no negative number")
	p.unless(w.MemoryMiB >= 64, "worker.memory_mib", "must be 64 or more")
	p.unless(new(slog.Level).UnmarshalText([]byte(w.LogLevel)) == nil, "worker.log_level", "must be debug, info, warn or error")
	return c.outline.join(*p)
}

func (c *Config) validateProfile(p *problems, key string, profile *Profile) {
	p.unless(c.Algorithms.Check(profile.Algorithm) == nil, key+".algorithm", "is %s, but algorithms allows only %v", profile.Algorithm, c.Algorithms)
	p.unless(profile.Level.Valid(), key+".level", "must be B-B, B-T, B-LT or B-LTA")
	p.unless(len(c.Timestamps) > 0 || !profile.Level.Includes(formats.BT), key+".level", "is %s, which needs an authority under timestamps", profile.Level)
	p.unless(profile.Environment == c.Environment, key+".environment", "is %q, but this config is for %q", profile.Environment, c.Environment)
	p.check(key+".pdf", profile.PDF.Validate())
	p.check(key+".xml", profile.XML.Validate())
	p.check(key+".cades", profile.CAdES.Policy.Validate())
	p.secret(key+".pdf_password", profile.PDFPassword)
	for _, format := range profile.Formats {
		p.unless(slices.Contains(formats.Names(), format), key+".formats", "lists %q, which is not one of %v", format, formats.Names())
	}
	if profile.Tenant != "" {
		refer(p, key+".tenant", "tenants", c.Tenants, profile.Tenant)
	}
	p.unless(len(profile.Keys) > 0, key+".keys", "must list a key")
	for i, k := range profile.Keys {
		key := fmt.Sprintf("%s.keys[%d]", key, i)
		if p.unless(k != nil, key, "is empty") {
			c.validateKey(p, key, k)
		}
	}
}

func (c *Config) validateKey(p *problems, key string, k *Key) {
	refer(p, key+".token", "tokens", c.Tokens, k.Token)
	if k.Failover != "" {
		refer(p, key+".failover", "tokens", c.Tokens, k.Failover)
		p.keyURI(key+".failover_uri", cmp.Or(k.FailoverURI, k.URI), c.Tokens[k.Failover])
	}
	p.unless(k.FailoverURI == "" || k.Failover != "", key+".failover_uri", "needs failover")
	p.keyURI(key+".uri", k.URI, c.Tokens[k.Token])
	p.unless(k.NotAfter.IsZero() || k.NotAfter.After(k.NotBefore), key+".not_after", "must come after not_before")
}
