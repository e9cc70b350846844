// Package netguard makes the HTTP client for URLs that come from documents and certificates.
//
// Start with [Guard.Client]. The guard resolves each name itself and dials the very address that
// it checked, so neither a second DNS answer nor a redirect can lead it into a private network.
// A proxy would resolve names out of its sight, so HTTP_PROXY and its kin apply only to hosts
// whose addresses it would not check anyway.
package netguard

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpproxy"

	"github.com/signmill/signmill/fault"
)

const (
	defaultTimeout  = 10 * time.Second
	defaultMaxBytes = 1 << 20
	maxHeaderBytes  = 64 << 10
	minDialTime     = 2 * time.Second
)

// Guard says where requests may go. The zero value allows public addresses only, no
// redirects, ten seconds and one MiB.
type Guard struct {
	AllowHosts   []string // hosts that may be private, each "name" or "name:port" as in the URL
	AllowPrivate bool     // every host may be private
	HTTPSOnly    bool

	MaxRedirects int  // never from HTTPS to HTTP
	SameOrigin   bool // a redirect must keep its scheme, host and port

	Timeout  time.Duration // for a whole request, with its redirects and its body
	MaxBytes int64         // of a response's body, after decompression

	TLS *tls.Config // nil for the system's roots

	// Resolve and Dial replace the system's network, and Dial its proxies. Dial gets an IP address and a port.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	Dial    func(ctx context.Context, network, address string) (net.Conn, error)
}

// Client returns a client that keeps its connections alive. A forbidden address, scheme or
// redirect fails with fault.AddressBlocked, and reading past MaxBytes with fault.TooLarge.
func (g Guard) Client() *http.Client {
	g.Timeout = cmp.Or(g.Timeout, defaultTimeout)
	g.MaxBytes = cmp.Or(g.MaxBytes, defaultMaxBytes)
	proxies := &httpproxy.Config{}
	if g.Dial == nil {
		g.Dial = new(net.Dialer).DialContext
		proxies = httpproxy.FromEnvironment()
	}
	if g.Resolve == nil {
		g.Resolve = func(ctx context.Context, host string) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		}
	}
	proxyFor := proxies.ProxyFunc()
	open := g // for the hosts that may be private
	open.AllowPrivate = true
	t := &transport{guard: g, guarded: g.connections(), allowed: open.connections()}
	t.allowed.Proxy = func(req *http.Request) (*url.URL, error) { return proxyFor(req.URL) }
	return &http.Client{Timeout: g.Timeout, CheckRedirect: g.checkRedirect, Transport: t}
}

func (g Guard) connections() *http.Transport {
	return &http.Transport{
		DialContext:            g.dial,
		TLSClientConfig:        g.TLS.Clone(),
		TLSHandshakeTimeout:    g.Timeout,
		MaxResponseHeaderBytes: maxHeaderBytes,
		MaxIdleConns:           64,
		MaxIdleConnsPerHost:    64, // every running job may be asking the one timestamp authority
		IdleConnTimeout:        90 * time.Second,
	}
}

func (g Guard) dial(ctx context.Context, network, address string) (net.Conn, error) {
	// net/http lets a dial outlive its request.
	ctx, cancel := context.WithTimeout(ctx, g.Timeout)
	defer cancel()
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	addrs, err := g.lookup(ctx, host)
	if err != nil {
		return nil, err
	}
	if !g.AllowPrivate {
		if i := slices.IndexFunc(addrs, func(a netip.Addr) bool { return !public(a) }); i >= 0 {
			return nil, fault.New(fault.AddressBlocked, "host %q leads to %s, which is not a public address", host, addrs[i]).
				WithHint("if the host is yours, allow it in the config")
		}
	}
	var failures []error
	for _, addr := range addrs {
		// One silent address must leave time for the others.
		ctx, cancel := context.WithTimeout(ctx, max(g.Timeout/time.Duration(len(addrs)), minDialTime))
		conn, err := g.Dial(ctx, network, net.JoinHostPort(addr.Unmap().String(), port))
		cancel()
		if err == nil {
			return conn, nil
		}
		failures = append(failures, err)
	}
	return nil, errors.Join(failures...)
}

func (g Guard) lookup(ctx context.Context, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr}, nil
	}
	addrs, err := g.Resolve(ctx, host)
	if err == nil && len(addrs) == 0 {
		err = &net.DNSError{Err: "no address", Name: host, IsNotFound: true}
	}
	return addrs, err
}

// allows reports whether a URL's host may be private.
func (g Guard) allows(u *url.URL) bool {
	host := u.Hostname()
	return g.AllowPrivate || slices.ContainsFunc(g.AllowHosts, func(allowed string) bool {
		return strings.EqualFold(allowed, host) || strings.EqualFold(allowed, "["+host+"]") || strings.EqualFold(allowed, hostPort(u))
	})
}

func (g Guard) checkRedirect(next *http.Request, via []*http.Request) error {
	from, to := via[len(via)-1].URL, next.URL
	switch {
	case len(via) > g.MaxRedirects:
		return fault.New(fault.AddressBlocked, "%s redirects more than the %d times allowed", via[0].URL.Redacted(), g.MaxRedirects)
	case from.Scheme == "https" && to.Scheme != "https":
		return fault.New(fault.AddressBlocked, "%s redirects away from HTTPS", from.Redacted())
	case g.SameOrigin && !strings.EqualFold(origin(from), origin(to)):
		return fault.New(fault.AddressBlocked, "%s redirects to another origin, %s", from.Redacted(), origin(to))
	}
	return nil
}

func origin(u *url.URL) string { return u.Scheme + "://" + hostPort(u) }

func hostPort(u *url.URL) string {
	port := "80"
	if u.Scheme == "https" {
		port = "443"
	}
	return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port))
}

// transport sees every request, redirected ones included.
type transport struct {
	guard            Guard
	guarded, allowed *http.Transport
}

// CloseIdleConnections serves [http.Client.CloseIdleConnections].
func (t *transport) CloseIdleConnections() {
	t.guarded.CloseIdleConnections()
	t.allowed.CloseIdleConnections()
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if scheme := req.URL.Scheme; scheme != "https" && (scheme != "http" || t.guard.HTTPSOnly) {
		if req.Body != nil {
			req.Body.Close()
		}
		return nil, fault.New(fault.AddressBlocked, "scheme %q is not allowed", scheme)
	}
	connections := t.guarded
	if t.guard.allows(req.URL) {
		connections = t.allowed
	}
	resp, err := connections.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	resp.Body = bounded{http.MaxBytesReader(nil, resp.Body, t.guard.MaxBytes), req.URL}
	return resp, nil
}

// bounded gives a body that is too long an error with a code.
type bounded struct {
	io.ReadCloser
	url *url.URL
}

func (b bounded) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if over, ok := errors.AsType[*http.MaxBytesError](err); ok {
		err = fault.New(fault.TooLarge, "the answer of %s is longer than %d bytes", b.url.Redacted(), over.Limit)
	}
	return n, err
}
