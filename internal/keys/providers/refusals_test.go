package providers_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/testkit/must"
)

// AWS KMS and Vault are tried against real servers by "make compat". These tests cover the error
// answers that those servers cannot be made to give.

const sessionSecret = "FwoGZXIvYXdzEJr//////////wEaDA+secret=="

// answering returns the address of a server that gives one answer, with the request's secrets in
// place of each ECHO.
func answering(t *testing.T, status int, body string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(status)
		fmt.Fprint(w, strings.ReplaceAll(body, "ECHO", r.Header.Get("X-Amz-Security-Token")+r.Header.Get("X-Vault-Token")))
	}))
	t.Cleanup(server.Close)
	return server.URL
}

// staticAWS leaves the credential chain nothing but the environment.
func staticAWS(t *testing.T) {
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "the secret key", "AWS_SESSION_TOKEN": sessionSecret,
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull, "AWS_PROFILE": "",
	} {
		t.Setenv(name, value)
	}
}

func TestRefusalsGetTheRightCodeAndHoldNoSecret(t *testing.T) {
	staticAWS(t)
	t.Setenv("TEST_VAULT_TOKEN", sessionSecret)
	for _, test := range []struct {
		provider  string
		status    int
		body      string
		code      fault.Code
		text      string
		throttled bool
	}{
		{"awskms", 400, `{"__type":"ThrottlingException","message":"Rate exceeded"}`, fault.TokenUnavailable, "Rate exceeded", true},
		{"awskms", 400, `{"__type":"com.amazonaws.kms#NotFoundException","message":"no alias"}`, fault.KeyNotFound, "no alias", false},
		{"awskms", 400, `{"__type":"DisabledException"}`, fault.TokenUnavailable, "DisabledException", false},
		{"awskms", 400, `{"__type":"InvalidSignatureException","Message":"expected ECHO"}`, fault.TokenUnavailable, "expected ***", false},
		{"awskms", 400, `{"__type":"UnsupportedOperationException"}`, fault.DisallowedAlgorithm, "cannot sign", false},
		{"awskms", 502, `<html>ECHO</html>`, fault.TokenUnavailable, "502 Bad Gateway", false},
		{"awskms", 200, `<html>ECHO</html>`, fault.TokenUnavailable, "not the JSON", false},
		{"vault", 429, `{"errors":["rate limit quota exceeded"]}`, fault.TokenUnavailable, "quota exceeded", true},
		{"vault", 403, `{"errors":["permission denied for ECHO"]}`, fault.TokenUnavailable, "denied for ***", false},
		{"vault", 307, ``, fault.TokenUnavailable, "307", false},
	} {
		settings := &config.Token{Provider: "awskms", Endpoint: answering(t, test.status, test.body), Region: "eu-west-1"}
		uri := "awskms:///alias/seal"
		if test.provider == "vault" {
			settings = &config.Token{Provider: "vault", Endpoint: settings.Endpoint, Auth: config.ServiceAuth{Token: secret.Source{Env: "TEST_VAULT_TOKEN"}}}
			uri = "hashivault://seal"
		}
		_, err := open(t, settings, nil).Key(t.Context(), uri, "")
		failsWith(t, err, test.code, test.text, sessionSecret)
		if _, throttled := errors.AsType[keys.Throttled](err); throttled != test.throttled {
			t.Errorf("%v: throttled is %v", err, throttled)
		}
	}
}

func TestAWSCredentialProcessOutputIsNotQuoted(t *testing.T) {
	staticAWS(t)
	file := filepath.Join(t.TempDir(), "config")
	must.Succeed(t, os.WriteFile(file, []byte("[profile kms]\ncredential_process = echo not-json-but-a-secret\n"), 0o600))
	t.Setenv("AWS_CONFIG_FILE", file)
	settings := &config.Token{Provider: "awskms", Endpoint: answering(t, 500, ""), Region: "eu-west-1", Auth: config.ServiceAuth{Profile: "kms"}}
	_, err := open(t, settings, nil).Key(t.Context(), "awskms:///alias/seal", "")
	failsWith(t, err, fault.TokenUnavailable, "credential_process", "not-json-but-a-secret")
}

func TestAnARNOfAnotherRegionIsRefused(t *testing.T) {
	staticAWS(t)
	settings := &config.Token{Provider: "awskms", Endpoint: answering(t, 500, ""), Region: "eu-west-1"}
	_, err := open(t, settings, nil).Key(t.Context(), "awskms:///arn:aws:kms:us-east-1:111122223333:key/mrk-1234", "")
	failsWith(t, err, fault.InvalidConfig, "failover_uri")
}
