package peac

import (
	"errors"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/idna"
)

// origin is a scheme, host and port, in one spelling, so that no other spelling of an issuer
// escapes its pins. In an allowlist the host may begin with "*.".
type origin struct {
	scheme, host string
	port         uint64
}

// originOf returns the origin of any HTTP or HTTPS URL.
func originOf(text string) (origin, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" || u.User != nil {
		return origin{}, errors.New("is not of the form https://host[:port]")
	}
	o := origin{scheme: u.Scheme}
	o.port = o.defaultPort()
	if u.Port() != "" {
		o.port, err = strconv.ParseUint(u.Port(), 10, 16)
		if err != nil || o.port == 0 {
			return origin{}, errors.New("has no valid port")
		}
	}
	if addr, err := netip.ParseAddr(u.Hostname()); err == nil && addr.Zone() == "" {
		o.host = addr.Unmap().String()
		return o, nil
	}
	o.host, err = idna.Lookup.ToASCII(u.Hostname())
	o.host = strings.TrimSuffix(o.host, ".")
	if err != nil || strings.Contains("."+o.host+".", "..") {
		return origin{}, errors.New("has no valid host name")
	}
	return o, nil
}

// parseOrigin reads an origin in a policy, which must be nothing more.
func parseOrigin(text string) (origin, error) {
	rest, secure := strings.CutPrefix(text, "https://")
	switch {
	case !secure:
		return origin{}, errors.New(`does not begin with "https://"`)
	case strings.ContainsAny(rest, "/?#"):
		return origin{}, errors.New("has a path or a final slash, and must end with the host or port")
	case strings.Contains(rest, "*"):
		return origin{}, errors.New(`has a "*", which may only begin a host in the allowlist, as in https://*.example.com`)
	}
	return originOf(text)
}

// parsePattern is parseOrigin with a wildcard for subdomains.
func parsePattern(text string) (origin, error) {
	domain, wild := strings.CutPrefix(text, "https://*.")
	if !wild {
		return parseOrigin(text)
	}
	o, err := parseOrigin("https://" + domain)
	if _, notAddress := netip.ParseAddr(o.host); err == nil && (notAddress == nil || !strings.Contains(o.host, ".")) {
		err = errors.New(`needs a domain such as example.com after its "*."`)
	}
	o.host = "*." + o.host
	return o, err
}

// covers reports whether a wildcard stands for the issuer: any depth, and never the domain itself.
func (o origin) covers(issuer origin) bool {
	suffix, wild := strings.CutPrefix(o.host, "*")
	_, notAddress := netip.ParseAddr(issuer.host)
	return wild && notAddress != nil && o.scheme == issuer.scheme && o.port == issuer.port && strings.HasSuffix(issuer.host, suffix)
}

func (o origin) defaultPort() uint64 {
	if o.scheme == "http" {
		return 80
	}
	return 443
}

func (o origin) String() string {
	authority := net.JoinHostPort(o.host, strconv.FormatUint(o.port, 10))
	return o.scheme + "://" + strings.TrimSuffix(authority, ":"+strconv.FormatUint(o.defaultPort(), 10))
}
