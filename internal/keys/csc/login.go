package csc

import (
	"cmp"
	"context"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys/remote"
)

// defaultLifetime is that of an access token or a SAD whose answer gives none.
const defaultLifetime = time.Hour

func lifetime(seconds number) time.Duration {
	if seconds <= 0 {
		return defaultLifetime
	}
	return time.Duration(seconds) * time.Second
}

// chooseLogin returns the login that the config asks for, or nil if the service needs none.
func (s *service) chooseLogin(a *api) (*remote.Login, error) {
	switch auth := s.settings.Auth; {
	case auth.Username != "":
		password := remote.NewSecret("password", auth.Username+" at "+a.base, auth.Password, s.queue)
		return s.guardedLogin(password, func(_ context.Context, value string) (remote.Request, error) {
			basic := base64.StdEncoding.EncodeToString([]byte(auth.Username + ":" + value))
			header := http.Header{"Authorization": {"Basic " + basic}}
			return remote.Request{URL: a.base + "/auth/login", Header: header, Body: struct{}{}, Secrets: []string{value, basic}}, nil
		}), nil
	case auth.ClientID != "":
		clientSecret := remote.NewSecret("client_secret", auth.ClientID+" at "+a.base, auth.ClientSecret, s.queue)
		return s.guardedLogin(clientSecret, func(ctx context.Context, value string) (remote.Request, error) {
			address, err := a.tokenURL(ctx, auth)
			form := url.Values{"grant_type": {"client_credentials"}, "client_id": {auth.ClientID}, "client_secret": {value}}
			return remote.Request{URL: address, Body: form, Secrets: []string{value}}, err
		}), nil
	case !auth.Token.IsZero():
		auth.Token.Label = "CSC access token"
		return &remote.Login{Fetch: remote.FromSource(auth.Token)}, nil
	}
	return nil, a.checkNeedsNoLogin()
}

func (a *api) checkNeedsNoLogin() error {
	offers := func(kind string) bool { return slices.Contains(a.AuthType, kind) }
	switch {
	case len(a.AuthType) == 0 || offers("external") || offers("TLS"):
		return nil
	case offers("basic") || offers("oauth2client"):
		return fault.New(fault.InvalidConfig, "the CSC service needs a login of type %s", strings.Join(a.AuthType, " or ")).
			WithHint("for basic, set auth.username and auth.password; for oauth2client, auth.client_id and auth.client_secret")
	case offers("oauth2code"):
		return needsBrowser("logging in to the CSC service")
	}
	return fault.New(fault.InvalidConfig, "the CSC service offers only logins of type %s, which Signmill lacks", strings.Join(a.AuthType, " or ")).
		WithHint("ask the provider for client credentials, a password or mutual TLS")
}

func needsBrowser(what string) error {
	return fault.New(fault.InvalidConfig, "%s needs a person with a browser (oauth2code), so a worker cannot do it", what).
		WithHint("ask the provider for a credential for unattended sealing, which a PIN or the login alone authorizes")
}

// guardedLogin logs in with a secret that is not sent again once the service has refused it.
func (s *service) guardedLogin(guarded *remote.Secret, build func(ctx context.Context, value string) (remote.Request, error)) *remote.Login {
	return &remote.Login{Fetch: func(ctx context.Context) (string, time.Duration, error) {
		var answer struct {
			Token   string `json:"access_token"`
			Seconds number `json:"expires_in"`
		}
		err := guarded.Use(ctx, func(value string) error {
			request, err := build(ctx, value)
			if err != nil {
				return err
			}
			err = s.client.Do(ctx, request, &answer)
			switch refusal := remote.RefusalOf(err); {
			case refusesSecret(refusal):
				return guarded.Refused(s.client.Service, refusal)
			case refusal.Status == http.StatusNotFound:
				return fault.New(fault.InvalidConfig, "there is no login at %s", request.URL).WithHint("check the token's auth settings")
			}
			return err
		})
		if err == nil && answer.Token == "" {
			err = s.client.Malformed("the login gave no access token")
		}
		return answer.Token, lifetime(answer.Seconds), err
	}}
}

// refusesSecret errs on the side of caution. Services word a wrong secret in many ways, so every
// status that could mean one is taken for one.
func refusesSecret(r *remote.Refusal) bool {
	return r.Status/100 == 4 && !slices.Contains([]int{http.StatusNotFound, http.StatusRequestTimeout, http.StatusTooManyRequests}, r.Status)
}

// tokenURL finds the OAuth 2.0 token endpoint, by any of the ways that info has named it.
func (a *api) tokenURL(ctx context.Context, auth config.ServiceAuth) (string, error) {
	if auth.TokenURL != "" {
		return auth.TokenURL, nil
	}
	base, issuer := a.OAuth2, a.OAuth2Issuer
	if len(a.OAuth2Servers) > 0 {
		base = cmp.Or(base, a.OAuth2Servers[0].BaseURI)
		issuer = cmp.Or(issuer, a.OAuth2Servers[0].IssuerIdentifier)
	}
	var metadata struct {
		Address string `json:"token_endpoint"`
	}
	if base != "" {
		metadata.Address = strings.TrimSuffix(base, "/") + "/oauth2/token"
	} else if u, err := url.Parse(issuer); err == nil && u.Host != "" {
		u.Path = "/.well-known/oauth-authorization-server" + strings.TrimSuffix(u.Path, "/") // RFC 8414 §3.1
		err := a.client.Do(ctx, remote.Request{URL: u.String()}, &metadata)
		if fault.CodeOf(err) == fault.TokenUnavailable {
			return "", err
		}
	}
	downgraded := strings.HasPrefix(a.base, "https:") && !strings.HasPrefix(metadata.Address, "https:")
	if metadata.Address == "" || downgraded {
		return "", fault.New(fault.InvalidConfig, "the CSC service's info leads to no secure OAuth 2.0 token endpoint").WithHint("set auth.token_url")
	}
	return metadata.Address, nil
}
