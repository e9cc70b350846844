package gcpkms

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/google"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys/remote"
)

const (
	defaultEndpoint = "https://cloudkms.googleapis.com"
	scope           = "https://www.googleapis.com/auth/cloud-platform"
)

type service struct {
	client   *remote.Client
	endpoint string

	mu           sync.Mutex
	tokens       oauth2.TokenSource // nil until credentials have been found
	quotaProject string
}

func newService(settings *config.Token) (*service, error) {
	client, err := remote.NewClient("Google Cloud KMS", settings)
	if err != nil {
		return nil, err
	}
	return &service{client: client, endpoint: strings.TrimSuffix(cmp.Or(settings.Endpoint, defaultEndpoint), "/")}, nil
}

// call gets a resource, or posts a request to it.
func (s *service) call(ctx context.Context, resource string, request, answer any) error {
	token, quotaProject, err := s.accessToken()
	if err != nil {
		return s.client.NoCredentials(describe(err), "give the worker a service account, or set GOOGLE_APPLICATION_CREDENTIALS")
	}
	header := http.Header{"Authorization": {"Bearer " + token}}
	if quotaProject != "" {
		header.Set("X-Goog-User-Project", quotaProject)
	}
	err = s.client.Do(ctx, remote.Request{URL: s.endpoint + "/v1/" + resource, Header: header, Body: request, Secrets: []string{token}}, answer)
	switch refusal := remote.RefusalOf(err); {
	case refusal.Status == http.StatusUnauthorized:
		s.forgetCredentials()
	case refusal.Code == "FAILED_PRECONDITION": // the version is disabled or destroyed
		return s.client.Denied(refusal)
	}
	return err
}

// accessToken looks for credentials on first use, since that can mean asking a metadata server.
func (s *service) accessToken() (token, quotaProject string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tokens == nil {
		found, err := google.FindDefaultCredentials(context.WithValue(s.client.Context(), oauth2.HTTPClient, s.client.HTTP), scope)
		if err != nil {
			return "", "", err
		}
		var file struct {
			QuotaProject string `json:"quota_project_id"`
		}
		_ = json.Unmarshal(found.JSON, &file) // a metadata server's credentials have no file
		s.tokens = found.TokenSource
		s.quotaProject = cmp.Or(os.Getenv("GOOGLE_CLOUD_QUOTA_PROJECT"), file.QuotaProject)
	}
	current, err := s.tokens.Token()
	if err != nil {
		s.tokens = nil // read the file again next time, in case it is corrected
		return "", "", err
	}
	return current.AccessToken, s.quotaProject, nil
}

func (s *service) forgetCredentials() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tokens = nil
}

var oauthCode = regexp.MustCompile(`"error":\s*"([a-z_]{1,40})"`)

// describe returns an error of package oauth2 without the HTTP answer that it may quote, but with
// the error code from there.
func describe(err error) string {
	text, _, _ := strings.Cut(err.Error(), "{")
	if refused, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		text = "the token endpoint answered " + refused.Response.Status + " " + refused.ErrorCode
	}
	if match := oauthCode.FindStringSubmatch(err.Error()); match != nil && !strings.Contains(text, match[1]) {
		text += " " + match[1]
	}
	return remote.Redact(text)
}
