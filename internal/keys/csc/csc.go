// Package csc signs with a trust provider's keys, through versions 1 and 2 of the Cloud Signature
// Consortium's API.
//
// Start with [Open]. Logging in opens the service, and each batch of digests then needs signature
// activation data (a SAD) for its credential. These services take seconds a call, so speed comes
// from signing up to the credential's multisign digests in each.
package csc

import (
	"context"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/remote"
	"github.com/signmill/signmill/internal/queue"
)

type service struct {
	client   *remote.Client
	settings *config.Token
	queue    *queue.Queue

	mu       sync.Mutex
	api      *api                // nil until the service has answered
	accounts map[string]*account // by credential
}

// Open is a [keys.Opener].
func Open(_ context.Context, name string, settings *config.Token, q *queue.Queue) (keys.Provider, error) {
	client, err := remote.NewClient("the CSC service", settings)
	if err != nil {
		return nil, err
	}
	s := &service{client: client, settings: settings, queue: q, accounts: map[string]*account{}}
	return remote.NewProvider(s, client, name, settings, q), nil
}

// api is the service as its info method describes it.
type api struct {
	client *remote.Client
	base   string
	login  *remote.Login // nil if TLS or the network is all the login there is

	Specs         string
	Methods       []string
	AuthType      []string
	OAuth2        string
	OAuth2Issuer  string
	OAuth2Servers []struct{ BaseURI, IssuerIdentifier string }
}

func (a *api) isV2() bool {
	return strings.HasPrefix(a.Specs, "2") || a.Specs == "" && strings.HasSuffix(a.base, "/v2")
}

func (a *api) offers(method string) bool { return slices.Contains(a.Methods, method) }

var versioned = regexp.MustCompile(`/v\d[\d.]*$`)

// connect asks for the service's info once. An endpoint without a version gets the newest.
func (s *service) connect(ctx context.Context) (*api, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.api != nil {
		return s.api, nil
	}
	endpoint := strings.TrimSuffix(s.settings.Endpoint, "/")
	bases := []string{endpoint}
	if !versioned.MatchString(endpoint) {
		root := strings.TrimSuffix(endpoint, "/csc")
		bases = []string{root + "/csc/v2", root + "/csc/v1"}
	}
	for _, base := range bases {
		a := &api{client: s.client, base: base}
		err := s.client.Do(ctx, remote.Request{URL: base + "/info", Body: struct{}{}}, a)
		if status := remote.RefusalOf(err).Status; status == http.StatusNotFound || status == http.StatusMethodNotAllowed {
			continue
		}
		if err != nil {
			return nil, err
		}
		a.login, err = s.chooseLogin(a)
		if err != nil {
			return nil, err
		}
		s.api = a
		return a, nil
	}
	return nil, fault.New(fault.InvalidConfig, "there is no CSC service at %s", strings.Join(bases, " or ")).
		WithHint("set the token's endpoint to the address that ends in /csc/v1 or /csc/v2")
}

// call posts to a method, logged in. The secrets are those in the request.
func (a *api) call(ctx context.Context, method string, request, answer any, secrets ...string) error {
	call := remote.Request{URL: a.base + "/" + method, Body: request, Secrets: secrets}
	if a.login == nil {
		return a.client.Do(ctx, call, answer)
	}
	// Some services answer a wrong PIN with 401 too, and that request must not be repeated.
	rejected := func(r *remote.Refusal) bool {
		return blamesAccessToken(r) || r.Status == http.StatusUnauthorized && method != methodAuthorize
	}
	return a.login.Do(ctx, rejected, func(token string) error {
		call.Header = http.Header{"Authorization": {"Bearer " + token}}
		call.Secrets = append(slices.Clip(secrets), token)
		return a.client.Do(ctx, call, answer)
	})
}

func blamesAccessToken(r *remote.Refusal) bool {
	return r.Status/100 == 4 && r.Mentions("invalid_token", "expired_token", "access token", "access_token")
}
