package api

import (
	"cmp"
	"context"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/netguard"
)

// provider checks JWTs. It finds the issuer's keys at first use, so the API starts without it.
type provider struct {
	config *config.Config

	mu       sync.Mutex
	verifier *oidc.IDTokenVerifier
	err      error
	asked    time.Time
}

func (p *provider) discover(ctx context.Context) (*oidc.IDTokenVerifier, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.verifier != nil || time.Since(p.asked) < time.Second {
		return p.verifier, p.err
	}
	settings := p.config.API.OIDC
	issuer, _ := url.Parse(settings.Issuer) // the config has been checked
	guard := netguard.Guard{AllowHosts: append(slices.Clone(p.config.AllowHosts), issuer.Host)}
	found, err := oidc.NewProvider(oidc.ClientContext(context.WithoutCancel(ctx), guard.Client()), settings.Issuer)
	p.asked, p.err = time.Now(), nil
	if err != nil {
		p.err = fault.New(fault.ProviderUnavailable, "api.oidc.issuer: %v", err)
		return nil, p.err
	}
	p.verifier = found.Verifier(&oidc.Config{ClientID: settings.Audience})
	return p.verifier, nil
}

// identify admits a tenant's caller. A JWT never makes an operator.
func (p *provider) identify(ctx context.Context, jwt string) (*caller, error) {
	verifier, err := p.discover(ctx)
	if err != nil {
		return nil, err
	}
	var claims map[string]any
	token, err := verifier.Verify(ctx, jwt)
	if err == nil {
		err = token.Claims(&claims)
	}
	// The library hands on only the text of an error. TestKeySetOutage fails if an upgrade changes it.
	if err != nil && strings.HasPrefix(err.Error(), "failed to verify signature: fetching keys") {
		return nil, fault.New(fault.ProviderUnavailable, "api.oidc.issuer: %v", err)
	}
	settings := p.config.API.OIDC
	if err != nil {
		return nil, fault.New(fault.Unauthenticated, "the JWT is not accepted: %v", err).WithHint("get a new one for audience %s", settings.Audience)
	}
	claim := cmp.Or(settings.TenantClaim, "tenant")
	tenant := tenantIn(claimAt(claims, claim))
	if p.config.Tenants[tenant] == nil {
		return nil, fault.New(fault.Forbidden, "the JWT's claim %q names no tenant", claim).
			WithHint("it must be a tenant's name, or a list with one item tenant:NAME; api.oidc.tenant_claim chooses the claim")
	}
	c := &caller{name: "oidc:" + token.Subject, tenant: tenant, config: p.config}
	scopeClaims := []string{"scope", "scp"}
	if settings.ScopeClaim != "" {
		scopeClaims = []string{settings.ScopeClaim}
	}
	for _, name := range scopeClaims {
		c.scopes = append(c.scopes, wordsOf(claimAt(claims, name))...)
	}
	c.scopes = slices.DeleteFunc(c.scopes, func(scope string) bool {
		return scope == config.ScopeOperate || !slices.Contains(config.Scopes(), scope)
	})
	if len(c.scopes) == 0 {
		return nil, fault.New(fault.Forbidden, "the JWT has no scope of Signmill's in %s", strings.Join(scopeClaims, " or ")).
			WithHint("if its provider puts them in another claim, such as roles, set api.oidc.scope_claim")
	}
	return c, nil
}

// claimAt follows a path such as realm_access.roles. A name may hold dots itself, as a URL does.
func claimAt(claims map[string]any, path string) any {
	if value, ok := claims[path]; ok {
		return value
	}
	for i, char := range path {
		if inner, ok := claims[path[:i]].(map[string]any); ok && char == '.' {
			return claimAt(inner, path[i+1:])
		}
	}
	return nil
}

// wordsOf reads a claim that is a list, or a text of words. It drops the prefix "signmill:" from each.
func wordsOf(claim any) (words []string) {
	list, ok := claim.([]any)
	if !ok {
		list = []any{claim}
	}
	for _, item := range list {
		text, _ := item.(string)
		for word := range strings.FieldsSeq(text) {
			words = append(words, strings.TrimPrefix(word, "signmill:"))
		}
	}
	return words
}

// tenantIn reads a tenant's name, or finds it in a list of roles. It returns "" unless there is just one.
func tenantIn(claim any) string {
	if name, ok := claim.(string); ok {
		return name
	}
	var names []string
	for _, role := range wordsOf(claim) {
		if name, ok := strings.CutPrefix(role, "tenant:"); ok {
			names = append(names, name)
		}
	}
	if len(names) != 1 {
		return ""
	}
	return names[0]
}
