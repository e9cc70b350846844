package providers_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
)

// A real Vault would need a cluster to check the JWT with, so a mock follows its API reference.
func TestVaultLogsInWithAPodsJWT(t *testing.T) {
	const jwt = "header.claims.signature"
	mux := http.NewServeMux()
	mux.HandleFunc("POST /v1/auth/kubernetes/login", func(w http.ResponseWriter, r *http.Request) {
		var login map[string]string
		err := json.NewDecoder(r.Body).Decode(&login)
		if err != nil || !maps.Equal(login, map[string]string{"role": "signmill", "jwt": jwt}) {
			http.Error(w, fmt.Sprintf(`{"errors":["no role for %s"]}`, login["jwt"]), http.StatusForbidden)
			return
		}
		fmt.Fprint(w, `{"auth":{"client_token":"hvs.issued","lease_duration":3600}}`)
	})
	mux.HandleFunc("GET /v1/transit/keys/seal", func(w http.ResponseWriter, r *http.Request) {
		status := http.StatusNotFound
		if r.Header.Get("X-Vault-Token") != "hvs.issued" {
			status = http.StatusForbidden
		}
		http.Error(w, `{"errors":[]}`, status)
	})
	server := httptest.NewServer(mux)
	defer server.Close()
	t.Setenv("TEST_JWT", jwt)
	lookUp := func(role string) error {
		auth := config.ServiceAuth{Role: role, JWT: secret.Source{Env: "TEST_JWT"}}
		_, err := open(t, &config.Token{Provider: "vault", Endpoint: server.URL, Auth: auth}, nil).Key(t.Context(), "hashivault://seal", "")
		return err
	}
	failsWith(t, lookUp("signmill"), fault.KeyNotFound, "Vault") // which only a caller who is logged in learns
	failsWith(t, lookUp("other"), fault.TokenUnavailable, "refused the login", jwt)
}
