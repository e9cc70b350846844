package config

import (
	"net"
	"reflect"
	"regexp"
	"strings"

	"github.com/signmill/signmill/fault"
)

// Mistakes returns the settings that cannot do what their writer meant, or nil. [Load] accepts
// them, because a service may be running with one, and must still start after an upgrade. A check
// of the config and a reload refuse them.
func (c *Config) Mistakes() error {
	p := &problems{}
	staging, err := c.StagingFolder("")
	p.unless(err != nil || !Within(staging, c.Audit.Location), "staging", "is inside audit.location, where no job may write")
	p.listenAddress("api.listen", c.API.Listen)
	p.listenAddress("api.metrics", c.API.Metrics)
	p.listenAddress("worker.metrics", c.Worker.Metrics)
	each(p, "profiles", c.Profiles, func(key string, _ *Profile) {
		p.emptySwitches(c.outline, key, reflect.TypeFor[Profile]())
	})
	each(p, "schedules", c.Schedules, func(key string, s *Schedule) {
		unknown := placeholder.FindString(strings.ReplaceAll(s.To, "{date}", ""))
		p.unless(unknown == "", key+".to", "has the unknown placeholder %s; only {date} is filled in", unknown)
		unknown = placeholder.FindString(s.Source)
		p.unless(unknown == "", key+".source", "has the placeholder %s, but none is filled in there", unknown)
	})
	if err := c.outline.join(*p); err != nil {
		return fault.New(fault.InvalidConfig, "%s: %w", c.Path, err).WithHint("docs/configuration.md describes every key")
	}
	return nil
}

var placeholder = regexp.MustCompile(`\{[^{}/]*\}`)

// listenAddress checks only the form, since the address may be one of another machine.
func (p *problems) listenAddress(key, address string) {
	if address == "" {
		return
	}
	host, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = net.LookupPort("tcp", port)
	}
	p.unless(err == nil && !strings.ContainsAny(host, "/ "), key, "must look like 127.0.0.1:8080 or :8080, not %q", address)
}

// emptySwitches finds a section that is switched on by being there, such as pdf.seal, and has no
// value. YAML reads that as absent.
func (p *problems) emptySwitches(o outline, key string, section reflect.Type) {
	for field := range section.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
		if name == "" || name == "-" {
			continue
		}
		below := key + "." + name
		t := field.Type
		if t.Kind() == reflect.Pointer && t.Elem().Kind() == reflect.Struct {
			p.unless(!o.empty[below], below, "has no value; write %q for the defaults, or remove the line", name+": {}")
			t = t.Elem()
		}
		if t.Kind() == reflect.Struct {
			p.emptySwitches(o, below, t)
		}
	}
}
