package peac

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4/json"
	"github.com/pquerna/cachecontrol/cacheobject"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/netguard"
)

const (
	defaultLifetime = 5 * time.Minute // of an answer that states none
	maxLifetime     = 24 * time.Hour
	maxIssuers      = 256

	// pause keeps a batch from asking once a receipt about an unknown kid, or of a dead server.
	pause = 10 * time.Second
)

// discovery finds issuers' keys, and caches them in memory by origin.
type discovery struct {
	client *http.Client
	limits limits
	now    func() time.Time

	mu      sync.Mutex
	issuers map[origin]*issuerCache
}

type issuerCache struct {
	sync.Mutex // held during a fetch, so that concurrent receipts share it

	config, jwks resource
	keys         keySet
	failure      error // of the last fetch
	quietUntil   time.Time
}

// resource is a cached answer.
type resource struct {
	url        string
	body       []byte // nil for "not found"
	header     http.Header
	freshUntil time.Time
}

func newDiscovery(guard netguard.Guard, l limits) *discovery {
	return &discovery{client: guard.Client(), limits: l, now: time.Now, issuers: map[origin]*issuerCache{}}
}

// find returns the issuer's key for a signature, or nil if the issuer has none. A key that the
// cache lacks, or that is not wanted, is a sign of rotation, and the issuer is asked again.
func (d *discovery) find(ctx context.Context, issuer origin, sig *formats.Signature, wanted func(crypto.PublicKey) bool) (crypto.PublicKey, error) {
	if d.limits.FetchTimeoutMS == 0 {
		return nil, fault.New(fault.KeyFetchBlocked, "the keys of %s are not at hand, and a fetch_timeout_ms of 0 allows no fetch", issuer)
	}
	c := d.cache(issuer)
	c.Lock()
	defer c.Unlock()
	now := d.now()
	quiet := now.Before(c.quietUntil)
	if now.Before(c.config.freshUntil) && now.Before(c.jwks.freshUntil) {
		if key := c.keys.find(sig); key != nil && wanted(key) || quiet && c.failure == nil {
			return key, nil
		}
		if !quiet {
			c.quietUntil = now.Add(pause)
			return d.refresh(ctx, issuer, c, sig, true)
		}
	}
	if quiet && c.failure != nil {
		return nil, c.failure
	}
	return d.refresh(ctx, issuer, c, sig, false)
}

func (d *discovery) cache(issuer origin) *issuerCache {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.issuers[issuer] == nil {
		for other := range d.issuers {
			if len(d.issuers) < maxIssuers {
				break
			}
			delete(d.issuers, other)
		}
		d.issuers[issuer] = &issuerCache{}
	}
	return d.issuers[issuer]
}

func (d *discovery) refresh(ctx context.Context, issuer origin, c *issuerCache, sig *formats.Signature, force bool) (crypto.PublicKey, error) {
	// The two answers are kept together or not at all, so that the keys are always those of jwks.
	config, jwks := c.config, c.jwks
	keys, err := d.fetchKeys(ctx, issuer, &config, &jwks, force)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	c.failure = describeFailure(issuer, err)
	if c.failure != nil {
		c.quietUntil = d.now().Add(pause)
		return nil, c.failure
	}
	c.config, c.jwks, c.keys = config, jwks, keys
	return keys.find(sig), nil
}

// describeFailure does not wrap the cause: the policy's time-out is a verdict, not an outage.
func describeFailure(issuer origin, err error) error {
	if err == nil {
		return nil
	}
	cause := fault.From(err)
	switch cause.Code {
	case fault.TooLarge:
		return fault.New(fault.TooLarge, "the keys of %s: %s", issuer, cause.Message).WithHint("see max_jwks_bytes and max_jwks_keys in the policy")
	case fault.AddressBlocked:
		return fault.New(fault.KeyFetchBlocked, "the policy forbids fetching the keys of %s: %s", issuer, cause.Message).
			WithHint("supply the issuer's JWKS beside the policy, or change its network settings")
	}
	return fault.New(fault.KeyFetchFailed, "the keys of %s cannot be fetched: %s", issuer, cause.Message).
		WithHint("try again later, or supply the issuer's JWKS beside the policy")
}

func (d *discovery) fetchKeys(ctx context.Context, issuer origin, config, jwks *resource, force bool) (keySet, error) {
	if err := d.fetch(ctx, config, issuer.String()+"/.well-known/peac-issuer.json", force); err != nil {
		return nil, err
	}
	url, err := keysURL(issuer, config.body)
	if err != nil {
		return nil, err
	}
	if err := d.fetch(ctx, jwks, url, force); err != nil {
		return nil, err
	}
	if jwks.body == nil {
		return nil, fmt.Errorf("%s does not exist", url)
	}
	return parseKeySet(jwks.body, d.limits)
}

// keysURL reads an issuer's configuration. Without one, the keys are in their customary place.
func keysURL(issuer origin, text []byte) (string, error) {
	if text == nil {
		return issuer.String() + "/.well-known/jwks.json", nil
	}
	var config struct {
		Version string `json:"version"`
		Issuer  string `json:"issuer"`
		URL     string `json:"jwks_uri"`
	}
	if err := json.Unmarshal(text, &config); err != nil || !strings.HasPrefix(config.Version, "peac-issuer/0.") {
		return "", errors.New("its peac-issuer.json is not of version peac-issuer/0.x")
	}
	if named, err := originOf(config.Issuer); err != nil || named != issuer {
		return "", fmt.Errorf("its peac-issuer.json is for issuer %q", config.Issuer)
	}
	if host, err := originOf(config.URL); err != nil || host.scheme != "https" && issuer.scheme == "https" {
		return "", fault.New(fault.AddressBlocked, "its jwks_uri %q is not an HTTPS URL", config.URL)
	}
	return config.URL, nil
}

// fetch brings a resource up to date, by a conditional request where it can.
func (d *discovery) fetch(ctx context.Context, r *resource, url string, force bool) error {
	if r.url != url {
		*r = resource{url: url}
	}
	asked := d.now()
	if !force && asked.Before(r.freshUntil) {
		return nil
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	for condition, validator := range map[string]string{"If-None-Match": "Etag", "If-Modified-Since": "Last-Modified"} {
		if value := r.header.Get(validator); value != "" {
			req.Header.Set(condition, value)
		}
	}
	resp, err := d.client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	switch {
	case resp.StatusCode == http.StatusNotModified && r.header != nil:
		for _, name := range []string{"Cache-Control", "Expires", "Etag", "Last-Modified"} { // RFC 9111 §4.3.4
			if resp.Header[name] == nil {
				resp.Header[name] = r.header[name]
			}
		}
	case resp.StatusCode == http.StatusNotFound:
		r.body = nil
	case resp.StatusCode == http.StatusOK:
		r.body, err = io.ReadAll(resp.Body)
		if err != nil {
			return err
		}
	default:
		return fmt.Errorf("%s answers with status %d", url, resp.StatusCode)
	}
	lifetime, storable := freshness(resp.Header, asked)
	r.header, r.freshUntil = nil, asked.Add(lifetime)
	if storable {
		r.header = resp.Header
	}
	return nil
}

// freshness says how long an answer may be used without asking again, and whether it may be
// revalidated afterwards (RFC 9111 §4.2).
func freshness(h http.Header, now time.Time) (lifetime time.Duration, storable bool) {
	control, err := cacheobject.ParseResponseCacheControl(strings.Join(h.Values("Cache-Control"), ","))
	switch {
	case err != nil || control.NoStore:
		return 0, false
	case control.NoCachePresent:
	case control.MaxAge >= 0:
		lifetime = time.Duration(control.MaxAge) * time.Second
	case h.Get("Expires") != "":
		expires, _ := http.ParseTime(h.Get("Expires")) // one that cannot be read has passed
		sent, _ := http.ParseTime(h.Get("Date"))
		lifetime = max(expires.Sub(cmp.Or(sent, now)), 0)
	default:
		lifetime = defaultLifetime
	}
	age, _ := strconv.ParseUint(h.Get("Age"), 10, 32)
	return min(lifetime-time.Duration(age)*time.Second, maxLifetime), true
}
