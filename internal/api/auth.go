package api

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/signing"
)

const bearer = "bearer"

// caller is who sent a request, with the config that the request sees.
type caller struct {
	name   string // for the audit log
	tenant string // empty for an operator, who sees every tenant
	scopes []string
	config *config.Config
}

type callerKey struct{}

// access is what one reading of the config admits.
type access struct {
	config   *config.Config
	byToken  map[string]*caller // by the token's digest, so a look-up's timing tells nothing of it
	byKey    map[string]*caller
	provider *provider
}

func newAccess(cfg *config.Config) *access {
	a := &access{config: cfg, byToken: map[string]*caller{}, byKey: map[string]*caller{}}
	for name, t := range cfg.API.Tokens {
		c := &caller{"token:" + name, t.Tenant, t.Scopes, cfg}
		if t.SHA256 != "" {
			a.byToken[strings.ToLower(t.SHA256)] = c
		} else {
			a.byKey[strings.ToLower(t.ClientKey)] = c
		}
	}
	if cfg.API.OIDC != nil {
		a.provider = &provider{config: cfg}
	}
	return a
}

func (a *access) identify(ctx context.Context, r *http.Request) (*caller, error) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	token = strings.TrimSpace(token)
	switch {
	case strings.EqualFold(scheme, bearer) && token != "":
		if c := a.byToken[config.TokenDigest(token)]; c != nil {
			return c, nil
		} else if a.provider != nil && strings.Count(token, ".") == 2 {
			return a.provider.identify(ctx, token)
		}
	case scheme == "" && r.TLS != nil && len(r.TLS.VerifiedChains) > 0:
		// A browser sends its client certificate even when another site makes the request, so the
		// origin is checked against cross-site request forgery.
		if c := a.byKey[signing.KeyID(r.TLS.PeerCertificates[0])]; c != nil && new(http.CrossOriginProtection).Check(r) == nil {
			return c, nil
		}
	}
	return nil, fault.New(fault.Unauthenticated, "the request has no valid token").WithHint("send the header Authorization: Bearer TOKEN")
}

// admit lets a request in if its caller has the operation's scope and is within its rate.
func (s *Server) admit(ctx huma.Context, next func(huma.Context)) {
	op := ctx.Operation()
	if len(op.Security) == 0 {
		next(ctx)
		return
	}
	r, w := humago.Unwrap(ctx)
	c, err := s.access.Load().identify(ctx.Context(), r)
	if err == nil {
		telemetry.NameCaller(w, c.name)
		err = s.permit(ctx.Context(), c, c.scopeFor(op))
	}
	if err == nil {
		err = checkQuery(op, r.URL.RawQuery)
	}
	if err == nil {
		next(huma.WithValue(ctx, callerKey{}, c))
		return
	}
	s.problemOf(ctx.Context(), op.OperationID, err).send(w)
}

// scopeFor returns one of an operation's alternative scopes that the caller has, or else the first.
func (c *caller) scopeFor(op *huma.Operation) string {
	for _, alternative := range op.Security {
		if scope := alternative[bearer][0]; slices.Contains(c.scopes, scope) {
			return scope
		}
	}
	return op.Security[0][bearer][0]
}

func (s *Server) permit(ctx context.Context, c *caller, scope string) error {
	if err := c.needs(scope); err != nil {
		return err
	}
	if limits := c.config.Tenants[c.tenant]; limits != nil && limits.Rate > 0 {
		wait, err := s.queue.Throttle(ctx, c.tenant, limits.Rate)
		if wait > 0 {
			return tooMany(fault.RateLimited, wait, "tenant %s may send %g requests a second", c.tenant, limits.Rate)
		}
		return err
	}
	return nil
}

func (c *caller) needs(scope string) error {
	if slices.Contains(c.scopes, scope) {
		return nil
	}
	return fault.New(fault.Forbidden, "the token lacks the scope %s", scope).WithHint("ask the operator for one that has it")
}

// as returns the tenant that a request is about. Only an operator can name one.
func (c *caller) as(tenant string) (string, error) {
	if c.tenant == "" {
		return tenant, nil
	} else if tenant != "" && tenant != c.tenant {
		return "", fault.New(fault.Forbidden, "the token is for tenant %s", c.tenant)
	}
	return c.tenant, nil
}

// sees returns the error of looking up a job or batch. Another tenant's gets the same error as a
// missing one, so that its existence does not show.
func (c *caller) sees(what, id, tenant string, err error) error {
	if fault.CodeOf(err) == fault.NotFound || err == nil && c.tenant != "" && c.tenant != tenant {
		return fault.New(fault.NotFound, "there is no %s %s", what, id).
			WithHint("it may have ended longer ago than jobs are kept; submitting the same work again is safe")
	}
	return err
}
