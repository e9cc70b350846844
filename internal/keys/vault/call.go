package vault

import (
	"cmp"
	"context"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/keys/remote"
	"github.com/signmill/signmill/internal/queue"
)

// podToken is where Kubernetes puts the token of a pod's service account.
const podToken = "/var/run/secrets/kubernetes.io/serviceaccount/token"

type service struct {
	client   *remote.Client
	settings config.Token // with the defaults filled in
	login    remote.Login
}

// variable returns the name of the environment variable that OpenBao's or Vault's own client would
// read, or "" if neither is set.
func variable(suffix string) string {
	for _, name := range []string{"BAO_" + suffix, "VAULT_" + suffix} {
		if os.Getenv(name) != "" {
			return name
		}
	}
	return ""
}

func newService(configured *config.Token, q *queue.Queue) (*service, error) {
	settings := *configured
	settings.Endpoint = strings.TrimSuffix(cmp.Or(settings.Endpoint, os.Getenv(variable("ADDR"))), "/")
	settings.Namespace = cmp.Or(settings.Namespace, os.Getenv(variable("NAMESPACE")))
	settings.TLSRoots = cmp.Or(settings.TLSRoots, os.Getenv(variable("CACERT")))
	settings.Mount = cmp.Or(settings.Mount, os.Getenv("TRANSIT_SECRET_ENGINE_PATH"), "transit")
	if settings.Endpoint == "" {
		return nil, fault.New(fault.InvalidConfig, "Vault's address is not set").WithHint("set the token's endpoint, or VAULT_ADDR")
	}
	client, err := remote.NewClient("Vault", &settings)
	if err != nil {
		return nil, err
	}
	s := &service{client: client, settings: settings}
	switch auth := settings.Auth; {
	case auth.RoleID != "":
		s.login.Fetch = s.appRoleLogin(remote.NewSecret("secret_id", auth.RoleID+" at "+settings.Endpoint, auth.SecretID, q))
	case auth.Role != "":
		s.login.Fetch = s.jwtLogin
	default:
		source := cmp.Or(auth.Token, defaultToken())
		source.Label = "Vault token"
		s.login.Fetch = remote.FromSource(source)
	}
	return s, nil
}

// defaultToken is where Vault's own client looks.
func defaultToken() secret.Source {
	home, err := os.UserHomeDir()
	file := filepath.Join(home, ".vault-token")
	if err == nil {
		_, err = os.Stat(file)
	}
	if name := variable("TOKEN"); name != "" || err != nil {
		return secret.Source{Env: cmp.Or(name, "VAULT_TOKEN")}
	}
	return secret.Source{File: file}
}

// appRoleLogin guards the secret_id, since Vault locks a role out after five failures.
func (s *service) appRoleLogin(secretID *remote.Secret) func(context.Context) (string, time.Duration, error) {
	return func(ctx context.Context) (token string, lifetime time.Duration, err error) {
		err = secretID.Use(ctx, func(value string) (err error) {
			token, lifetime, err = s.logIn(ctx, "approle", map[string]string{"role_id": s.settings.Auth.RoleID, "secret_id": value}, value)
			if refusal := remote.RefusalOf(err); refusal.Status == http.StatusBadRequest {
				return secretID.Refused(s.client.Service, refusal)
			}
			return err
		})
		return token, lifetime, err
	}
}

func (s *service) jwtLogin(ctx context.Context) (string, time.Duration, error) {
	source := cmp.Or(s.settings.Auth.JWT, secret.Source{File: podToken})
	source.Label = "JWT for Vault"
	jwt, err := source.Read(ctx)
	if err != nil {
		return "", 0, err
	}
	return s.logIn(ctx, "kubernetes", map[string]string{"role": s.settings.Auth.Role, "jwt": jwt}, jwt)
}

func (s *service) logIn(ctx context.Context, defaultMount string, request map[string]string, credential string) (string, time.Duration, error) {
	var answer struct {
		Auth struct {
			Token   string `json:"client_token"`
			Seconds int    `json:"lease_duration"` // zero if the token never expires
		}
	}
	call := s.request(path.Join("auth", cmp.Or(s.settings.Auth.Mount, defaultMount), "login"), request, credential)
	err := s.client.Do(ctx, call, &answer)
	if refusal := remote.RefusalOf(err); refusal.Status/100 == 4 && refusal.Status != http.StatusTooManyRequests {
		return "", 0, fault.New(fault.TokenUnavailable, "Vault refused the login: %w", refusal).
			WithHint("check the token's auth settings and namespace, and the role in Vault")
	}
	if err != nil {
		return "", 0, err
	}
	if answer.Auth.Token == "" {
		return "", 0, s.client.Malformed("the login gave no token")
	}
	return answer.Auth.Token, cmp.Or(time.Duration(answer.Auth.Seconds)*time.Second, 24*time.Hour), nil
}

// call reads a path of the Transit engine, or writes a request to it.
func (s *service) call(ctx context.Context, below string, request, answer any) error {
	forbidden := func(r *remote.Refusal) bool { return r.Status == http.StatusForbidden } // also for an expired token
	return s.login.Do(ctx, forbidden, func(token string) error {
		call := s.request(path.Join(s.settings.Mount, below), request, token)
		call.Header.Set("X-Vault-Token", token)
		err := s.client.Do(ctx, call, answer)
		if refusal := remote.RefusalOf(err); refusal.Status == http.StatusPreconditionFailed { // a replica that lags
			return s.client.Down(refusal)
		}
		return err
	})
}

func (s *service) request(apiPath string, body any, credential string) remote.Request {
	header := http.Header{"X-Vault-Request": {"true"}} // Vault Agent's proxy may demand it
	if s.settings.Namespace != "" {
		header.Set("X-Vault-Namespace", s.settings.Namespace)
	}
	return remote.Request{URL: s.settings.Endpoint + path.Join("/v1", apiPath), Header: header, Body: body, Secrets: []string{credential}}
}
