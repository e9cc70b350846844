package testkms

import (
	"crypto/ecdsa"
	"crypto/rsa"
	"encoding/base64"
	"fmt"
	"math/big"
	"net/http"
	"slices"
	"strings"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

const (
	azureVault  = "acme.vault.azure.net"
	azureTenant = "11111111-1111-1111-1111-111111111111"
	azureClient = "22222222-2222-2222-2222-222222222222"
)

// Azure is a Key Vault whose keys are in HSMs, with the part of Entra ID that a client secret needs.
type Azure struct {
	Server
	clientSecret string
}

// NewAzure starts the fake, with its files in dir.
func NewAzure(dir string) *Azure {
	a := &Azure{}
	a.clientSecret = a.newSecret()
	a.start(dir, map[string]func(*http.Request) reply{
		"GET /" + azureTenant + "/v2.0/.well-known/openid-configuration": a.discover,
		"POST /" + azureTenant + "/oauth2/v2.0/token":                    a.login,
		"GET /keys/{name}":                 a.withKey(a.get),
		"GET /keys/{name}/{version}":       a.withKey(a.get),
		"POST /keys/{name}/{version}/sign": a.withKey(a.sign),
	}, func(status int, text string) reply { return azureError(status, "Failure", text) })
	return a
}

// Token implements [Fake].
func (a *Azure) Token() *config.Token {
	return &config.Token{Provider: "azurekms", Endpoint: a.URL, TLSRoots: a.roots}
}

// Env implements [Fake].
func (a *Azure) Env() []string {
	return []string{
		"AZURE_TOKEN_CREDENTIALS=EnvironmentCredential", "AZURE_AUTHORITY_HOST=" + a.URL, "AZURE_REGIONAL_AUTHORITY_NAME=",
		"AZURE_TENANT_ID=" + azureTenant, "AZURE_CLIENT_ID=" + azureClient, "AZURE_CLIENT_SECRET=" + a.clientSecret,
	}
}

// Add implements [Fake].
func (a *Azure) Add(name string, id *testpki.Identity) string {
	a.add(name, id)
	return "azurekms://" + azureVault + "/" + name
}

func azureError(status int, code, message string) reply {
	return reply{status, object{"error": object{"code": code, "message": message}}}
}

func (a *Azure) discover(*http.Request) reply {
	tenant := a.URL + "/" + azureTenant
	return reply{http.StatusOK, object{
		"issuer": tenant + "/v2.0", "token_endpoint": tenant + "/oauth2/v2.0/token", "authorization_endpoint": tenant + "/oauth2/v2.0/authorize",
	}}
}

func (a *Azure) login(r *http.Request) reply {
	a.calls["login"]++
	if r.FormValue("client_id") != azureClient || r.FormValue("client_secret") != a.clientSecret {
		return reply{http.StatusUnauthorized, object{"error": "invalid_client", "error_description": "AADSTS7000215: invalid secret " + r.FormValue("client_secret")}}
	}
	if r.FormValue("grant_type") != "client_credentials" || !slices.Contains(strings.Fields(r.FormValue("scope")), "https://vault.azure.net/.default") {
		return reply{http.StatusBadRequest, object{"error": "invalid_scope", "error_description": "AADSTS70011: invalid scope"}}
	}
	return a.issueToken()
}

// withKey does what every operation on a key starts with. A version is its number in 32 hex digits.
func (a *Azure) withKey(operation func(r *http.Request, kid string, id *testpki.Identity) reply) func(*http.Request) reply {
	return func(r *http.Request) reply {
		if !a.authenticated(r) {
			return azureError(http.StatusUnauthorized, "Unauthorized", "AKV10000: Request is missing a Bearer or PoP token.")
		}
		if !slices.Contains([]string{"7.4", "7.5", "7.6", "2025-07-01", "2026-04-01"}, r.URL.Query().Get("api-version")) {
			return azureError(http.StatusBadRequest, "BadParameter", "The specified version is not recognized.")
		}
		name, asked := r.PathValue("name"), r.PathValue("version")
		for i, id := range slices.Backward(a.keys[name]) {
			if version := fmt.Sprintf("%032x", i+1); asked == "" || asked == version {
				return operation(r, "https://"+azureVault+"/keys/"+name+"/"+version, id)
			}
		}
		return azureError(http.StatusNotFound, "KeyNotFound", "A key with (name/id) "+name+" was not found in this key vault.")
	}
}

func (a *Azure) get(_ *http.Request, kid string, id *testpki.Identity) reply {
	encode := base64.RawURLEncoding.EncodeToString
	key := object{"kid": kid, "key_ops": []string{"sign", "verify"}}
	switch public := id.Key.Public().(type) {
	case *rsa.PublicKey:
		key["kty"] = "RSA-HSM"
		key["n"] = encode(public.N.Bytes())
		key["e"] = encode(big.NewInt(int64(public.E)).Bytes())
	case *ecdsa.PublicKey:
		point := must.Get(public.Bytes())[1:]
		key["kty"] = "EC-HSM"
		key["crv"] = public.Params().Name
		key["x"] = encode(point[:len(point)/2])
		key["y"] = encode(point[len(point)/2:])
	default:
		key["kty"] = "oct-HSM"
	}
	return reply{http.StatusOK, object{"key": key, "attributes": object{"enabled": true, "recoveryLevel": "Recoverable"}}}
}

func (a *Azure) sign(r *http.Request, kid string, id *testpki.Identity) reply {
	var request struct {
		Alg   signing.Algorithm
		Value string
	}
	if err := decode(r, &request, "alg", "value"); err != nil {
		return azureError(http.StatusBadRequest, "BadParameter", err.Error())
	}
	digest, err := base64.RawURLEncoding.Strict().DecodeString(request.Value)
	if err != nil || request.Alg == signing.EdDSA {
		return azureError(http.StatusBadRequest, "BadParameter", "Invalid algorithm or value.")
	}
	if !a.admit() {
		return azureError(http.StatusTooManyRequests, "Throttled", "Request was not processed because too many requests were received.")
	}
	signature, err := a.signDigest(id.Key, request.Alg, digest)
	if err != nil {
		return azureError(http.StatusBadRequest, "BadParameter", err.Error())
	}
	fixed := must.Get(signing.ToFixed(id.Key.Public(), signature))
	return reply{http.StatusOK, object{"kid": kid, "value": base64.RawURLEncoding.EncodeToString(fixed)}}
}
