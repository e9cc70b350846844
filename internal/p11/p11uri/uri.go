// Package p11uri reads and writes PKCS#11 URIs (RFC 7512). It needs no cgo, so a config can be
// checked by programs that never load a token.
//
// Start with [Parse]. The parser is ours because it must refuse what general ones accept or skip:
// a PIN, and any attribute whose neglect would let a URI match more than its author meant.
package p11uri

import (
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/signmill/signmill/fault"
)

const scheme = "pkcs11:"

// URI holds decoded path attributes by name. One that is absent matches anything.
type URI map[string]string

// names lists the path attributes of RFC 7512 §2.3 in the order of writing. The last three
// select objects, and the rest a token.
var names = []string{
	"library-manufacturer", "library-description", "library-version", "slot-manufacturer", "slot-description", "slot-id",
	"manufacturer", "model", "token", "serial", "object", "id", "type",
}

// Parse reads a URI. Its errors quote no value, in case one is a misplaced PIN.
func Parse(text string) (URI, error) {
	text = strings.TrimSpace(text)
	if strings.Contains(strings.ToLower(text), "pin-value=") {
		return nil, invalid("holds a PIN (pin-value), which would end up in logs").
			WithHint("remove pin-value, and give the PIN by file, environment variable, command or prompt")
	}
	if len(text) < len(scheme) || !strings.EqualFold(text[:len(scheme)], scheme) {
		return nil, invalid("does not start with %q", scheme)
	}
	path, query, _ := strings.Cut(text[len(scheme):], "?")
	if query != "" {
		return nil, invalid("has a query part").
			WithHint("remove all from the \"?\" on; the module and the PIN's source have settings of their own")
	}
	u := URI{}
	for attribute := range strings.SplitSeq(path, ";") {
		attribute = strings.TrimSpace(attribute)
		if attribute == "" {
			continue
		}
		name, escaped, ok := strings.Cut(attribute, "=")
		name = strings.ToLower(name)
		if !ok {
			return nil, invalid("has a part without \"=\"")
		}
		if !slices.Contains(names, name) {
			return nil, invalid("has the unknown attribute %q", name).WithHint("the attributes are %s", strings.Join(names, ", "))
		}
		if _, twice := u[name]; twice {
			return nil, invalid("gives %s twice", name)
		}
		value, err := url.PathUnescape(escaped)
		if err != nil {
			return nil, invalid("has a %% without two hex digits in %s", name)
		}
		u[name], ok = normalize(name, value)
		if !ok {
			return nil, invalid("has a value that %s cannot take", name)
		}
	}
	return u, nil
}

func invalid(format string, args ...any) *fault.Error {
	return fault.New(fault.InvalidConfig, "the PKCS#11 URI "+format, args...).
		WithHint("write it like 'pkcs11:token=LABEL;object=KEY', in quotes; `worker token list` prints URIs to paste")
}

// normalize gives equal values one spelling (RFC 7512 §2.6).
func normalize(name, value string) (string, bool) {
	switch name {
	case "type":
		value = strings.ToLower(value)
		return value, slices.Contains([]string{"private", "public", "cert", "secret-key", "data"}, value)
	case "slot-id":
		id, err := strconv.ParseUint(value, 10, 64)
		return strconv.FormatUint(id, 10), err == nil
	case "library-version":
		if !strings.Contains(value, ".") {
			value += ".0"
		}
		left, right, _ := strings.Cut(value, ".")
		major, err1 := strconv.ParseUint(left, 10, 8)
		minor, err2 := strconv.ParseUint(right, 10, 8)
		return fmt.Sprintf("%d.%d", major, minor), err1 == nil && err2 == nil
	}
	return value, true
}

// Only returns the named attributes of u.
func (u URI) Only(names ...string) URI {
	part := URI{}
	for _, name := range names {
		if value, ok := u[name]; ok {
			part[name] = value
		}
	}
	return part
}

// Token returns the attributes that select a token, without those that select objects in it.
func (u URI) Token() URI { return u.Only(names[:len(names)-3]...) }

// Matches reports whether every attribute of u has the same value in description.
func (u URI) Matches(description URI) bool {
	for name, value := range u {
		if description[name] != value {
			return false
		}
	}
	return true
}

// String writes the URI with all but unreserved characters escaped, and an id wholly so.
func (u URI) String() string {
	var parts []string
	for _, name := range names {
		value, ok := u[name]
		if !ok {
			continue
		}
		part := []byte(name + "=")
		for _, c := range []byte(value) {
			unreserved := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("-._~", c) >= 0
			if unreserved && name != "id" {
				part = append(part, c)
			} else {
				part = fmt.Appendf(part, "%%%02X", c)
			}
		}
		parts = append(parts, string(part))
	}
	return scheme + strings.Join(parts, ";")
}
