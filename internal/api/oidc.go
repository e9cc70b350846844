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
	if err != nil {
		return nil, fault.New(fault.Unauthenticated, "the JWT is not accepted: %v", err).WithHint("get a new one for audience %s", p.config.API.OIDC.Audience)
	}
	claim := cmp.Or(p.config.API.OIDC.TenantClaim, "tenant")
	tenant, _ := claims[claim].(string)
	if p.config.Tenants[tenant] == nil {
		return nil, fault.New(fault.Forbidden, "the JWT's claim %q names no tenant", claim)
	}
	c := &caller{name: "oidc:" + token.Subject, tenant: tenant, config: p.config}
	for _, granted := range []any{claims["scope"], claims["scp"]} { // providers differ in name and shape
		list, ok := granted.([]any)
		if !ok {
			list = []any{granted}
		}
		for _, item := range list {
			text, _ := item.(string)
			for scope := range strings.FieldsSeq(text) {
				scope = strings.TrimPrefix(scope, "signmill:")
				if scope != config.ScopeOperate {
					c.scopes = append(c.scopes, scope)
				}
			}
		}
	}
	return c, nil
}
