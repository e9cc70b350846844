package azurekms

import (
	"cmp"
	"context"
	"net/http"
	"os"
	"path"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azidentity"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/keys/remote"
)

const apiVersion = "2026-04-01"

type service struct {
	client     *remote.Client
	endpoint   string // replaces the vault's own address, if set
	credential azcore.TokenCredential
	logins     sync.Map // an OAuth 2.0 scope → *remote.Login
}

func newService(settings *config.Token) (*service, error) {
	client, err := remote.NewClient("Azure Key Vault", settings)
	if err != nil {
		return nil, err
	}
	credential, err := azidentity.NewDefaultAzureCredential(&azidentity.DefaultAzureCredentialOptions{
		ClientOptions: azcore.ClientOptions{Transport: client.HTTP},
		// An authority that the operator has named is not first looked up in the public cloud.
		DisableInstanceDiscovery: os.Getenv("AZURE_AUTHORITY_HOST") != "",
	})
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "the Azure credentials are not valid: %s", describe(err)).
			WithHint("check the AZURE_ environment variables")
	}
	return &service{client: client, endpoint: strings.TrimSuffix(settings.Endpoint, "/"), credential: credential}, nil
}

// call runs an operation on a key, or with none reads the key.
func (s *service) call(ctx context.Context, uri keyuri.URI, operation string, request, answer any) error {
	address := cmp.Or(s.endpoint, "https://"+uri.Host) + path.Join("/keys", uri.Name, uri.Version, operation) + "?api-version=" + apiVersion
	unauthorized := func(r *remote.Refusal) bool { return r.Status == http.StatusUnauthorized }
	return s.login(scopeOf(uri.Host)).Do(ctx, unauthorized, func(token string) error {
		return s.client.Do(ctx, remote.Request{
			URL:     address,
			Header:  http.Header{"Authorization": {"Bearer " + token}},
			Body:    request,
			Secrets: []string{token},
		}, answer)
	})
}

var serviceDomain = regexp.MustCompile(`\.((?:vault|managedhsm)\.[\w.-]+)`)

// scopeOf returns the scope of access tokens for a vault. Each Azure cloud has one for Key Vault
// and one for Managed HSM, and it is the domain that the vault's name is under.
func scopeOf(host string) string {
	domain := "vault.azure.net"
	if match := serviceDomain.FindStringSubmatch(strings.ToLower(host)); match != nil {
		domain = match[1]
	}
	return "https://" + domain + "/.default"
}

// login caches tokens, because some credentials of the chain run a program for each one.
func (s *service) login(scope string) *remote.Login {
	login, _ := s.logins.LoadOrStore(scope, &remote.Login{Fetch: func(ctx context.Context) (string, time.Duration, error) {
		ctx, cancel := context.WithTimeout(ctx, s.client.HTTP.Timeout)
		defer cancel()
		token, err := s.credential.GetToken(ctx, policy.TokenRequestOptions{Scopes: []string{scope}})
		if err != nil {
			return "", 0, s.client.NoCredentials(describe(err),
				"give the worker a managed or workload identity, or set AZURE_TENANT_ID, AZURE_CLIENT_ID and AZURE_CLIENT_SECRET")
		}
		return token.Token, time.Until(token.ExpiresOn), nil
	}})
	return login.(*remote.Login)
}

var entraCode = regexp.MustCompile(`AADSTS\d+`)

// describe returns an error of azidentity without the HTTP answer that it quotes below a line of
// dashes, but with Entra ID's error code from there.
func describe(err error) string {
	text, answer, _ := strings.Cut(err.Error(), "--------")
	return remote.Redact(text+" "+entraCode.FindString(answer),
		os.Getenv("AZURE_CLIENT_SECRET"), os.Getenv("AZURE_CLIENT_CERTIFICATE_PASSWORD"), os.Getenv("AZURE_PASSWORD"), os.Getenv("IDENTITY_HEADER"))
}
