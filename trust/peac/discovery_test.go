package peac

import (
	"fmt"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
)

func TestIssuerConfiguration(t *testing.T) {
	k := newKey("k")
	for _, c := range []struct {
		version, issuer, url string
		outcome              any
	}{
		{"peac-issuer/0.1", issuer, "https://keys.example.com/k", unverified},
		{"peac-issuer/0.1", issuer, "http://keys.example.com/k", fault.KeyFetchBlocked},
		{"peac-issuer/0.1", issuer, "https://10.0.0.1/k", fault.KeyFetchBlocked},
		{"peac-issuer/0.1", issuer, issuer + "/absent", fault.KeyFetchFailed},
		{"peac-issuer/0.1", issuer, issuer + configPath, fault.KeyFetchFailed},
		{"peac-issuer/0.1", "https://other.test", issuer + "/k", fault.KeyFetchFailed},
		{"peac-issuer/1.0", issuer, issuer + "/k", fault.KeyFetchFailed},
	} {
		r := newRig(t, object{"network": object{"https_only": false}})
		r.serve(configPath, nil, encode(object{"version": c.version, "issuer": c.issuer, "jwks_uri": c.url}))
		r.serve("/k", nil, encode(jwks(k)))
		r.want(fmt.Sprint(c), k.receipt(issuer), c.outcome)
	}
}

func TestKeysThatAreNotForThisSignature(t *testing.T) {
	k := newKey("k")
	encrypts, otherAlgorithm := k.Public(), k.Public()
	encrypts.Use, otherAlgorithm.Algorithm = "enc", "ES256"
	unusable := []any{object{"kty": "new", "kid": "k"}, object{"kty": "oct", "kid": "k", "k": "AAAA"}, k.JSONWebKey, encrypts, otherAlgorithm, nil}
	for outcome, keys := range map[any][]any{fault.KeyNotFound: unusable, unverified: append(unusable, k.Public())} {
		r := newRig(t, nil)
		r.serve(keysPath, nil, encode(object{"keys": keys}))
		r.want("the set", k.receipt(issuer), outcome)
	}
}

// §8.1 and §8.2. Package netguard tests each range.
func TestNetworkSettings(t *testing.T) {
	k := newKey("k")
	for _, on := range []bool{true, false} {
		outcome := map[bool]any{true: fault.KeyFetchBlocked, false: unverified}[on]
		newRig(t, object{"network": object{"https_only": on}}, k).want("HTTP", k.receipt("http://example.com"), outcome)
		for _, address := range []string{"127.0.0.1", "::ffff:192.168.0.1"} {
			r := newRig(t, object{"network": object{"block_private_ips": on}}, k)
			r.address = address
			r.want(address, k.receipt(issuer), outcome)
		}
	}
}

// §8.3 and §9.2.
func TestRedirects(t *testing.T) {
	k := newKey("k")
	for _, c := range []struct {
		allow   bool
		limit   int
		to      string
		outcome any
	}{
		{false, 3, "/k", fault.KeyFetchBlocked},
		{true, 1, "/k", unverified},
		{true, 0, "/k", fault.KeyFetchBlocked},
		{true, 3, keysPath, fault.KeyFetchBlocked},
		{true, 3, "https://keys.example.com/k", fault.KeyFetchBlocked},
		{true, 3, "http://example.com/k", fault.KeyFetchBlocked},
	} {
		r := newRig(t, object{"network": object{"allow_redirects": c.allow, "https_only": false}, "limits": object{"max_redirects": c.limit}})
		r.route(keysPath, http.RedirectHandler(c.to, http.StatusFound).ServeHTTP)
		r.serve("/k", nil, encode(jwks(k)))
		r.want(fmt.Sprint(c), k.receipt(issuer), c.outcome)
	}
}

// §9.2.
func TestTimeoutFailsClosed(t *testing.T) {
	k := newKey("k")
	r := newRig(t, object{"limits": object{"fetch_timeout_ms": 100}})
	r.route(keysPath, func(_ http.ResponseWriter, req *http.Request) { <-req.Context().Done() })
	r.want("a silent issuer", k.receipt(issuer), fault.KeyFetchFailed)
	newRig(t, object{"limits": object{"fetch_timeout_ms": 0}}, k).want("no time at all", k.receipt(issuer), fault.KeyFetchBlocked)
}

// §10.2.
func TestCacheObeysHeaders(t *testing.T) {
	k, sent := newKey("k"), time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
	for _, c := range []struct {
		header   http.Header
		lifetime time.Duration
	}{
		{nil, 5 * time.Minute},
		{http.Header{"Cache-Control": {"private", "max-age=60"}, "Expires": {"0"}}, time.Minute},
		{http.Header{"Cache-Control": {"max-age=60"}, "Age": {"45"}}, 15 * time.Second},
		{http.Header{"Cache-Control": {"max-age=31536000"}}, 24 * time.Hour},
		{http.Header{"Date": {sent.Format(http.TimeFormat)}, "Expires": {sent.Add(time.Hour).Format(http.TimeFormat)}}, time.Hour},
		{http.Header{"Expires": {"0"}}, 0},
		{http.Header{"Cache-Control": {"max-age=0"}}, 0},
		{http.Header{"Cache-Control": {"no-cache, max-age=60"}}, 0},
		{http.Header{"Cache-Control": {"no-store"}}, 0},
	} {
		r := newRig(t, nil)
		r.publish(c.header, k)
		r.want("first", k.receipt(issuer), unverified)
		r.publish(c.header) // the key is withdrawn
		if start := r.clock; c.lifetime > 0 {
			r.clock = start.Add(c.lifetime - time.Second)
			r.want(fmt.Sprint(c, " while fresh"), k.receipt(issuer), unverified)
			r.clock = start.Add(c.lifetime)
		}
		r.want(fmt.Sprint(c, " when stale"), k.receipt(issuer), fault.KeyNotFound)
	}
}

// §10.2.
func TestRevalidation(t *testing.T) {
	k := newKey("k")
	for control, conditional := range map[string]int{"no-cache": 2, "no-store": 0} {
		r := newRig(t, nil)
		r.publish(http.Header{"Cache-Control": {control}, "Etag": {`"v1"`}}, k)
		for range 3 {
			r.want(control, k.receipt(issuer), unverified)
		}
		if n := r.asked(keysPath + `"v1"`); n != conditional {
			t.Errorf("%s: %d conditional requests", control, n)
		}
	}
}

// §10.2: the cache is by origin, and an unknown kid is a sign of rotation.
func TestRotation(t *testing.T) {
	old, successor, stranger := newKey("old"), newKey("new"), newKey("stranger")
	r := newRig(t, nil, old)
	var batch sync.WaitGroup
	for range 8 {
		batch.Go(func() { r.want("in a batch", old.receipt(issuer), unverified) })
	}
	batch.Wait()
	if n := r.asked(keysPath); n != 1 {
		t.Errorf("%d requests for one batch", n)
	}

	r.publish(nil, successor)
	r.want("another origin", old.receipt(issuer+":8443"), fault.KeyNotFound)
	r.want("the new key", successor.receipt(issuer), unverified)
	r.asked("/")
	r.want("the old key", old.receipt(issuer), fault.KeyNotFound)
	r.want("a stranger", stranger.receipt(issuer), fault.KeyNotFound)
	if r.asked("/") > 0 {
		t.Error("each unknown kid causes a request")
	}
	r.publish(nil, stranger)
	r.clock = r.clock.Add(pause)
	r.want("after the pause", stranger.receipt(issuer), unverified)
}

func TestAFailingIssuer(t *testing.T) {
	k := newKey("k")
	r := newRig(t, nil, k)
	r.want("first", k.receipt(issuer), unverified)
	r.route(keysPath, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	r.want("an unknown kid", newKey("other").receipt(issuer), fault.KeyFetchFailed)
	r.want("a fresh key still serves", k.receipt(issuer), unverified)

	r.clock = r.clock.Add(time.Hour)
	r.asked("/")
	for range 3 {
		r.want("a stale key does not", k.receipt(issuer), fault.KeyFetchFailed)
	}
	if n := r.asked(keysPath); n != 1 {
		t.Errorf("asked %d times", n)
	}
	r.publish(nil, k)
	r.clock = r.clock.Add(pause)
	r.want("once it is back", k.receipt(issuer), unverified)
}

func TestCacheIsBounded(t *testing.T) {
	d := newRig(t, nil).discovery
	for port := range uint64(2 * maxIssuers) {
		d.cache(origin{"https", "example.com", port})
	}
	if len(d.issuers) != maxIssuers {
		t.Errorf("%d issuers", len(d.issuers))
	}
}
