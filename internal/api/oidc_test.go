package api_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api"
	"github.com/signmill/signmill/internal/testkit/testpki"
)

// issuer stands in for an identity provider.
type issuer struct {
	*httptest.Server
	key      any
	keysDown atomic.Bool
}

func newIssuer(t *testing.T) *issuer {
	key := testpki.Root("Provider").Key
	i := &issuer{key: key}
	i.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/keys" && i.keysDown.Load() {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		_ = json.NewEncoder(w).Encode(map[string]any{
			"issuer": i.URL, "jwks_uri": i.URL + "/keys", "id_token_signing_alg_values_supported": []string{"ES256"},
			"keys": []jose.JSONWebKey{{Key: key.Public()}},
		})
	}))
	t.Cleanup(i.Close)
	return i
}

func (i *issuer) settings(more string) string {
	return "  oidc: {issuer: '" + i.URL + "', audience: signmill" + more + "}"
}

// holder returns a client whose JWT has the usual claims, and some in JSON that add to or replace them.
func (i *issuer) holder(c client, key any, more string) client {
	claims := map[string]any{"iss": i.URL, "aud": "signmill", "sub": "app", "exp": time.Now().Add(time.Hour).Unix(), "tenant": "b", "scope": "openid signmill:read"}
	c.check(json.Unmarshal([]byte("{"+more+"}"), &claims))
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil)
	c.check(err)
	token, err := jwt.Signed(signer).Claims(claims).Serialize()
	c.check(err)
	return c.as(token)
}

func TestRateAndProvider(t *testing.T) {
	i := newIssuer(t)
	c := start(t, settings("rate: 0.01", i.settings("")), "--no-worker")
	call[api.JobPage](c, 200, "GET /v1/jobs", nil)
	if wait := c.refused(429, fault.RateLimited, "GET /v1/jobs", nil).Header.Get("Retry-After"); len(wait) < 2 {
		t.Errorf("Retry-After is %q", wait)
	}

	holder := func(more string) client { return i.holder(c, i.key, more) }
	call[api.JobPage](holder(""), 200, "GET /v1/jobs", nil)
	holder(`"scp":["submit"]`).submit("POST /v1/jobs", sign("b/in/1", ""))
	holder(`"roles":["submit"]`).refused(403, fault.Forbidden, "POST /v1/jobs", sign("b/in/1", ""))
	holder(`"tenant":""`).refused(403, fault.Forbidden, "GET /v1/jobs", nil)
	stranger := i.holder(c, testpki.Root("Stranger").Key, "")
	for _, bad := range []client{stranger, holder(`"aud":"other"`), holder(`"exp":1`), holder(`"iss":"https://example.com"`)} {
		bad.refused(401, fault.Unauthenticated, "GET /v1/jobs", nil)
	}
}

func TestKeySetOutage(t *testing.T) {
	i := newIssuer(t)
	i.keysDown.Store(true)
	c := i.holder(start(t, settings("", i.settings("")), "--no-worker"), i.key, "")
	if c.refused(503, fault.ProviderUnavailable, "GET /v1/jobs", nil).Header.Get("Retry-After") == "" {
		t.Error("there is no Retry-After")
	}
	i.keysDown.Store(false)
	c.until("the keys", func() bool { return c.send("GET /v1/jobs", nil).StatusCode == 200 })
}

func TestConfiguredClaims(t *testing.T) {
	i := newIssuer(t)
	c := start(t, settings("", i.settings(", tenant_claim: roles, scope_claim: 'resource_access.sign.example.com.roles'")), "--no-worker")
	holder := func(roles, scopes string) client {
		return i.holder(c, i.key, `"roles":[`+roles+`],"resource_access":{"sign.example.com":{"roles":[`+scopes+`]}}`)
	}
	good := holder(`"other","tenant:a"`, `"signmill:submit","operate"`)
	good.submit("POST /v1/jobs", sign("a/in/1", ""))
	good.refused(403, fault.Forbidden, "GET /v1/jobs", nil) // the claim scope no longer counts
	good.refused(403, fault.Forbidden, "POST /v1/pause", nil)
	for _, bad := range []client{holder(`"a"`, `"submit"`), holder(`"tenant:a","tenant:b"`, `"submit"`), holder(`"tenant:a"`, "")} {
		bad.refused(403, fault.Forbidden, "POST /v1/jobs", sign("a/in/1", ""))
	}
}
