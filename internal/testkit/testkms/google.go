package testkms

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"hash/crc32"
	"net/http"
	"strconv"
	"strings"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

const googleKeys = "projects/acme/locations/europe-west3/keyRings/documents/cryptoKeys/"

// googleAlgorithms names a version's one algorithm. The SHA-512 ones need 4096 bits at Google.
var googleAlgorithms = map[signing.Algorithm]string{
	signing.PS256: "RSA_SIGN_PSS_2048_SHA256",
	signing.PS512: "RSA_SIGN_PSS_4096_SHA512",
	signing.RS256: "RSA_SIGN_PKCS1_2048_SHA256",
	signing.RS512: "RSA_SIGN_PKCS1_4096_SHA512",
	signing.ES256: "EC_SIGN_P256_SHA256",
	signing.ES384: "EC_SIGN_P384_SHA384",
	signing.EdDSA: "EC_SIGN_ED25519",
}

// Google is a Cloud KMS whose keys are in HSMs, with the token endpoint of one service account.
type Google struct {
	Server
	account     *testpki.Identity
	credentials string // the service account's key file
	damage      int
}

// NewGoogle starts the fake, with its files in dir.
func NewGoogle(dir string) *Google {
	g := &Google{account: testpki.Root("Google").Issue("Service account", signing.RS256)}
	const versions = "/v1/" + googleKeys + "{name}/cryptoKeyVersions"
	g.start(dir, map[string]func(*http.Request) reply{
		"POST /token":     g.login,
		"GET " + versions: g.list,
		"GET " + versions + "/{version}/publicKey": g.withKey("", g.publicKey),
		"POST " + versions + "/{version}":          g.withKey(":asymmetricSign", g.sign),
	}, func(status int, text string) reply { return googleError(status, "UNAVAILABLE", text) })

	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must.Get(x509.MarshalPKCS8PrivateKey(g.account.Key))})
	g.secrets = append(g.secrets, strings.Split(string(key), "\n")[10])
	g.credentials = g.write("account.json", string(must.Get(json.Marshal(object{
		"type": "service_account", "project_id": "acme", "client_email": "signmill@acme.example", "private_key": string(key), "token_uri": g.URL + "/token",
	}))))
	return g
}

// Token implements [Fake].
func (g *Google) Token() *config.Token {
	return &config.Token{Provider: "gcpkms", Endpoint: g.URL, TLSRoots: g.roots}
}

// Env implements [Fake].
func (g *Google) Env() []string { return []string{"GOOGLE_APPLICATION_CREDENTIALS=" + g.credentials} }

// Add implements [Fake].
func (g *Google) Add(name string, id *testpki.Identity) string {
	g.add(name, id)
	return "gcpkms://" + googleKeys + name
}

// Damage flips a bit in each of the next n signatures, after their checksums are taken.
func (g *Google) Damage(n int) { g.locked(func() { g.damage = n }) }

func googleError(status int, name, message string) reply {
	return reply{status, object{"error": object{"code": status, "status": name, "message": message}}}
}

// crc32c returns a checksum as JSON carries a 64-bit integer: in a string.
func crc32c(data []byte) string {
	return fmt.Sprint(crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)))
}

func (g *Google) login(r *http.Request) reply {
	g.calls["login"]++
	var claims struct {
		Scope    string `json:"scope"`
		Audience string `json:"aud"`
	}
	assertion, err := jwt.ParseSigned(r.FormValue("assertion"), []jose.SignatureAlgorithm{jose.RS256})
	if err == nil {
		err = assertion.Claims(g.account.Key.Public(), &claims)
	}
	if err != nil || claims.Audience != g.URL+"/token" || claims.Scope != "https://www.googleapis.com/auth/cloud-platform" {
		return reply{http.StatusBadRequest, object{"error": "invalid_grant", "error_description": "Invalid JWT " + r.FormValue("assertion")}}
	}
	return g.issueToken()
}

// list gives one version a page, so that a client must follow the pages.
func (g *Google) list(r *http.Request) reply {
	if !g.authenticated(r) {
		return googleError(http.StatusUnauthorized, "UNAUTHENTICATED", "Request had invalid authentication credentials.")
	}
	name := r.PathValue("name")
	if len(g.keys[name]) == 0 {
		return googleError(http.StatusNotFound, "NOT_FOUND", "CryptoKey "+googleKeys+name+" not found.")
	}
	listed, _ := strconv.Atoi(r.FormValue("pageToken")) // zero on the first page
	version := strconv.Itoa(listed + 1)
	page := object{"cryptoKeyVersions": []object{{"name": googleKeys + name + "/cryptoKeyVersions/" + version, "state": "ENABLED"}}}
	if listed+1 < len(g.keys[name]) {
		page["nextPageToken"] = version
	}
	return reply{http.StatusOK, page}
}

func (g *Google) withKey(verb string, operation func(r *http.Request, name string, id *testpki.Identity) reply) func(*http.Request) reply {
	return func(r *http.Request) reply {
		if !g.authenticated(r) {
			return googleError(http.StatusUnauthorized, "UNAUTHENTICATED", "Request had invalid authentication credentials.")
		}
		version, hasVerb := strings.CutSuffix(r.PathValue("version"), verb)
		name := googleKeys + r.PathValue("name") + "/cryptoKeyVersions/" + version
		versions := g.keys[r.PathValue("name")]
		number, err := strconv.Atoi(version)
		if err != nil || !hasVerb || number < 1 || number > len(versions) {
			return googleError(http.StatusNotFound, "NOT_FOUND", "CryptoKeyVersion "+name+" not found.")
		}
		return operation(r, name, versions[number-1])
	}
}

func (g *Google) publicKey(_ *http.Request, name string, id *testpki.Identity) reply {
	text := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: id.Cert.RawSubjectPublicKeyInfo})
	return reply{http.StatusOK, object{
		"name": name, "pem": string(text), "pemCrc32c": crc32c(text), "algorithm": googleAlgorithms[id.Algorithm], "protectionLevel": "HSM",
	}}
}

func (g *Google) sign(r *http.Request, name string, id *testpki.Identity) reply {
	var request struct {
		Digest                   map[string][]byte
		Data                     []byte
		DigestCrc32c, DataCrc32c string
	}
	field := "digest"
	if id.Algorithm == signing.EdDSA {
		field = "data"
	}
	if err := decode(r, &request, field, field+"Crc32c"); err != nil {
		return googleError(http.StatusBadRequest, "INVALID_ARGUMENT", err.Error())
	}
	signed, sum, verified := request.Data, request.DataCrc32c, "verifiedDataCrc32c"
	if field == "digest" {
		signed, sum, verified = request.Digest[fmt.Sprint("sha", 8*id.Algorithm.Hash().Size())], request.DigestCrc32c, "verifiedDigestCrc32c"
	}
	if sum != "" && sum != crc32c(signed) {
		return googleError(http.StatusBadRequest, "INVALID_ARGUMENT", "The checksum in field "+field+"_crc32c did not match.")
	}
	if !g.admit() {
		return googleError(http.StatusTooManyRequests, "RESOURCE_EXHAUSTED", "Quota exceeded.")
	}
	signature, err := g.signDigest(id.Key, id.Algorithm, signed)
	if err != nil {
		return googleError(http.StatusBadRequest, "INVALID_ARGUMENT", err.Error())
	}
	answer := object{"name": name, "signature": signature, "signatureCrc32c": crc32c(signature), verified: sum != "", "protectionLevel": "HSM"}
	if g.damage > 0 {
		g.damage--
		signature[len(signature)-1] ^= 1
	}
	return reply{http.StatusOK, answer}
}
