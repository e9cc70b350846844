package config

import (
	"fmt"
	"net"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// Mistakes returns the settings that cannot do what their writer meant, or nil. [Load] accepts
// them, because a service may be running with one, and must still start after an upgrade. A check
// of the config and a reload refuse them.
func (c *Config) Mistakes() error {
	p := &problems{}
	p.fractions(c.outline, "", reflect.ValueOf(c))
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
		return c.invalid(err)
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

// fractions finds each whole-number setting that is written with a fraction, which the decoder cuts off.
func (p *problems) fractions(o outline, key string, v reflect.Value) {
	below := func(name string) string { return strings.TrimPrefix(key+"."+name, ".") }
	switch {
	case v.CanInt(), v.CanUint():
		p.unless(!o.isFraction(key), key, "must be a whole number, and is read as %v", v)
	case v.Kind() == reflect.Pointer:
		p.fractions(o, key, v.Elem())
	case v.Kind() == reflect.Struct:
		for field, value := range v.Fields() {
			if name := keyOf(field); name != "" {
				p.fractions(o, below(name), value)
			}
		}
	case v.Kind() == reflect.Slice:
		for i := range v.Len() {
			p.fractions(o, fmt.Sprintf("%s[%d]", key, i), v.Index(i))
		}
	case v.Kind() == reflect.Map:
		names := v.MapKeys()
		slices.SortFunc(names, func(a, b reflect.Value) int { return strings.Compare(a.String(), b.String()) })
		for _, name := range names {
			p.fractions(o, below(name.String()), v.MapIndex(name))
		}
	}
}

// keyOf returns a field's key in the file, or "" if it has none.
func keyOf(field reflect.StructField) string {
	name, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
	if name == "-" {
		return ""
	}
	return name
}

// emptySwitches finds a section that is switched on by being there, such as pdf.seal, and has no
// value. YAML reads that as absent.
func (p *problems) emptySwitches(o outline, key string, section reflect.Type) {
	for field := range section.Fields() {
		name := keyOf(field)
		if name == "" {
			continue
		}
		below := key + "." + name
		t := field.Type
		if t.Kind() == reflect.Pointer && t.Elem().Kind() == reflect.Struct {
			p.unless(!o.isEmpty(below), below, "has no value; write %q for the defaults, or remove the line", name+": {}")
			t = t.Elem()
		}
		if t.Kind() == reflect.Struct {
			p.emptySwitches(o, below, t)
		}
	}
}
