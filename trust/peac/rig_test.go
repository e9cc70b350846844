package peac

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/trust"
)

const issuer = "https://example.com" // httptest's certificate has this name and its subdomains

type object = map[string]any

func encode(value any) string { return string(must.Get(json.Marshal(value))) }

// key signs receipts through go-jose, which shares no code with package jws.
type key struct{ jose.JSONWebKey }

func newKey(id string) key {
	_, private, _ := ed25519.GenerateKey(nil)
	return key{jose.JSONWebKey{Key: private, KeyID: id}}
}

func (k key) sign(claims object) string {
	signer := must.Get(jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: k.JSONWebKey}, new(jose.SignerOptions).WithType("peac-receipt/0.1")))
	return must.Get(must.Get(signer.Sign([]byte(encode(claims)))).CompactSerialize())
}

func (k key) receipt(iss string) string { return k.sign(object{"iss": iss}) }

func (k key) pin(keyID string) object {
	return object{"issuer": issuer, "kid": keyID, "jwk_thumbprint_sha256": must.Get(thumbprintOf(k.Public().Key))}
}

func jwks(keys ...key) jose.JSONWebKeySet {
	set := jose.JSONWebKeySet{Keys: []jose.JSONWebKey{}}
	for _, k := range keys {
		set.Keys = append(set.Keys, k.Public())
	}
	return set
}

func policyText(members object) []byte {
	all := object{"policy_version": policyVersion, "mode": networkAllowed, "network": object{}, "limits": object{}}
	maps.Copy(all, members)
	return []byte(encode(all))
}

// rig is a policy whose every connection, whatever its address, goes to a server on loopback.
type rig struct {
	*model
	t       *testing.T
	address string // what every name resolves to
	clock   time.Time

	mu       sync.Mutex
	routes   map[string]http.HandlerFunc
	requests []string
}

func newRig(t *testing.T, members object, published ...key) *rig {
	r := &rig{model: must.Get(parsePolicy(policyText(members))), t: t, address: "11.0.0.1", clock: time.Now(), routes: map[string]http.HandlerFunc{}}
	handler := http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.mu.Lock()
		route := r.routes[req.URL.Path]
		r.requests = append(r.requests, req.URL.Path+req.Header.Get("If-None-Match"))
		r.mu.Unlock()
		if route == nil {
			route = http.NotFound
		}
		route(w, req)
	})
	secure, plain := httptest.NewTLSServer(handler), httptest.NewServer(handler)
	t.Cleanup(secure.Close)
	t.Cleanup(plain.Close)
	guard := r.guard()
	guard.TLS = secure.Client().Transport.(*http.Transport).TLSClientConfig
	guard.Resolve = func(context.Context, string) ([]netip.Addr, error) {
		return []netip.Addr{netip.MustParseAddr(r.address)}, nil
	}
	guard.Dial = func(_ context.Context, _, address string) (net.Conn, error) {
		if strings.HasSuffix(address, ":80") {
			return net.Dial("tcp", plain.Listener.Addr().String())
		}
		return net.Dial("tcp", secure.Listener.Addr().String())
	}
	r.discovery = newDiscovery(guard, r.Limits)
	r.discovery.now = func() time.Time { return r.clock }
	r.publish(nil, published...)
	return r
}

func (r *rig) route(path string, handler http.HandlerFunc) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.routes[path] = handler
}

func (r *rig) serve(path string, header http.Header, body string) {
	r.route(path, func(w http.ResponseWriter, req *http.Request) {
		maps.Copy(w.Header(), header)
		http.ServeContent(w, req, "", time.Time{}, strings.NewReader(body))
	})
}

const keysPath, configPath = "/.well-known/jwks.json", "/.well-known/peac-issuer.json"

func (r *rig) publish(header http.Header, keys ...key) {
	r.serve(keysPath, header, encode(jwks(keys...)))
}

func (r *rig) keep(keys ...key) {
	must.Do(r.addSnapshot("jwks/example.com.json", []byte(encode(jwks(keys...)))))
}

// asked returns how often a path was requested since the last call.
func (r *rig) asked(path string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	n := strings.Count(strings.Join(r.requests, " "), path)
	r.requests = nil
	return n
}

func judge(policy *trust.Policy, text string, req trust.Request) *trust.Report {
	v := trust.Verifier{Policy: policy}
	return must.Get(v.Verify(context.Background(), nil, strings.NewReader(text), formats.ParseOptions{}, req))
}

func (r *rig) judge(text string) *trust.Report {
	return judge(trust.FromModel(r.model), text, trust.Request{})
}

// The first three messages of §12.
const (
	pinnedIssuer  = "Verified (pinned issuer)"
	allowedIssuer = "Verified (allowed issuer)"
	unverified    = "Signature valid (issuer not verified)"
)

// want takes one of those messages, or the code of a rejection.
func (r *rig) want(what, text string, outcome any) {
	r.t.Helper()
	report := r.judge(text)
	got := report.Summary
	if code, ok := outcome.(fault.Code); ok {
		if report.Code != code || got != "Verification failed: "+report.Message {
			r.t.Errorf("%s: %s [%s], want %s", what, got, report.Code, code)
		}
	} else if got != fmt.Sprint(outcome) || (report.Verdict == trust.Accepted) != (got != unverified) {
		r.t.Errorf("%s: %s (%s), want %s", what, got, report.Verdict, outcome)
	}
}
