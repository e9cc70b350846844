package testkms

import (
	"cmp"
	"crypto/ecdsa"
	"fmt"
	"net/http"
	"time"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/testkit/testpki"
)

// CSCOptions choose among what the specification leaves to a provider.
type CSCOptions struct {
	Version   int // 1 logs in with a password, and 2 with client credentials
	SCAL      int
	Multisign int
	Extends   bool          // it has extendTransaction
	Lifetime  time.Duration // of a SAD, in whole seconds; an hour if zero
	OTP       bool          // authorizing takes a one-time password as well as the PIN
	Approval  bool          // version 2 answers an authorization with 202 and a handle
	Browser   bool          // its credentials have mode oauth2code
	RawECDSA  bool          // it returns r‖s
}

// CSC is a remote signing service. [Server.Calls] also counts "authorize", "extend", "wrong PIN"
// and "expired SAD".
type CSC struct {
	Server
	CSCOptions
	password, pin, otp string
	files              map[string]secret.Source
	grants             map[string]*grant // by SAD
	pending            map[string]*grant // by handle
}

// NewCSC starts the fake, with its files in dir.
func NewCSC(dir string, options CSCOptions) *CSC {
	c := &CSC{CSCOptions: options, grants: map[string]*grant{}, pending: map[string]*grant{}, files: map[string]secret.Source{}}
	c.Lifetime = cmp.Or(c.Lifetime, time.Hour)
	c.password, c.pin, c.otp = c.newSecret(), c.newSecret(), c.newSecret()
	method := fmt.Sprintf("POST /csc/v%d/", c.Version)
	routes := map[string]func(*http.Request) reply{
		method + "info":                       c.info,
		method + "auth/login":                 c.login,
		"POST /oauth2/token":                  c.login,
		method + "credentials/info":           c.loggedIn(c.describe),
		method + "credentials/authorize":      c.loggedIn(c.authorize),
		method + "credentials/authorizeCheck": c.loggedIn(c.authorizeCheck),
		method + "signatures/signHash":        c.loggedIn(c.signHash),
	}
	if c.Extends {
		routes[method+"credentials/extendTransaction"] = c.loggedIn(c.extend)
	}
	c.start(dir, routes, func(status int, text string) reply { return cscError(status, "server_error", text) })
	for name, value := range map[string]string{"password": c.password, "pin": c.pin, "otp": c.otp} {
		c.files[name] = secret.Source{File: c.write(name, value)}
	}
	return c
}

// Token implements [Fake]. Its endpoint names no version, which the client must find out.
func (c *CSC) Token() *config.Token {
	t := &config.Token{Provider: "csc", Endpoint: c.URL, TLSRoots: c.roots, PIN: c.files["pin"]}
	t.Auth = config.ServiceAuth{ClientID: "signmill", ClientSecret: c.files["password"]}
	if c.Version == 1 {
		t.Auth = config.ServiceAuth{Username: "signmill", Password: c.files["password"]}
	}
	if c.OTP {
		t.OTP = c.files["otp"]
	}
	return t
}

// Env implements [Fake].
func (c *CSC) Env() []string { return nil }

// Add implements [Fake]. A credential has no versions, so its newest key signs.
func (c *CSC) Add(name string, id *testpki.Identity) string {
	c.add(name, id)
	return "csc:" + name
}

// ForgetSADs ends every authorization, as a restart might.
func (c *CSC) ForgetSADs() { c.locked(func() { clear(c.grants) }) }

func cscError(status int, code, description string) reply {
	return reply{status, object{"error": code, "error_description": description}}
}

func invalid(description string) reply {
	return cscError(http.StatusBadRequest, "invalid_request", description)
}

func (c *CSC) info(*http.Request) reply {
	methods := []string{"auth/login", "credentials/info", "credentials/authorize", "signatures/signHash"}
	if c.Extends {
		methods = append(methods, "credentials/extendTransaction")
	}
	if c.Version == 1 {
		return reply{http.StatusOK, object{"specs": "1.0.4.0", "authType": []string{"basic"}, "methods": methods}}
	}
	return reply{http.StatusOK, object{"specs": "2.0.0.2", "authType": []string{"oauth2client"}, "oauth2": c.URL + "/", "methods": methods}}
}

func (c *CSC) login(r *http.Request) reply {
	c.calls["login"]++
	user, password, _ := r.BasicAuth()
	if c.Version == 2 && r.PostFormValue("grant_type") == "client_credentials" {
		user, password = r.PostFormValue("client_id"), r.PostFormValue("client_secret")
	}
	if user != "signmill" || password != c.password {
		return cscError(http.StatusBadRequest, "authentication_error", "no user with password "+password)
	}
	return c.issueToken()
}

func (c *CSC) loggedIn(method func(*http.Request) reply) func(*http.Request) reply {
	return func(r *http.Request) reply {
		if !c.authenticated(r) {
			return cscError(http.StatusUnauthorized, "expired_token", "The access token is expired or has been revoked")
		}
		return method(r)
	}
}

func (c *CSC) credential(id string) *testpki.Identity {
	if versions := c.keys[id]; len(versions) > 0 {
		return versions[len(versions)-1]
	}
	return nil
}

func (c *CSC) describe(r *http.Request) reply {
	var request struct {
		CredentialID, Certificates string
		AuthInfo                   bool
	}
	if err := decode(r, &request, "credentialID", "certificates", "certInfo", "authInfo"); err != nil {
		return invalid(err.Error())
	}
	id := c.credential(request.CredentialID)
	if id == nil {
		return invalid("Invalid parameter credentialID")
	}
	chain := [][]byte{id.Cert.Raw}
	if request.Certificates == "chain" {
		for _, issuer := range id.Chain[1:] {
			chain = append(chain, issuer.Raw)
		}
	}
	answer := object{
		"key":  object{"status": "enabled", "algo": offered(id)},
		"cert": object{"status": "valid", "certificates": chain},
		"SCAL": fmt.Sprint(c.SCAL), "multisign": c.Multisign,
	}
	mode := "explicit"
	if c.Browser {
		mode = "oauth2code"
	}
	auth := object{"mode": mode}
	switch {
	case c.Version == 1 && request.AuthInfo:
		answer["PIN"] = object{"presence": "true", "format": "A"}
		answer["OTP"] = object{"presence": fmt.Sprint(c.OTP), "type": "offline"}
	case c.OTP && request.AuthInfo:
		auth["expression"] = "signPIN AND code"
		auth["objects"] = []object{{"type": "Password", "id": "signPIN"}, {"type": "Password", "id": "code", "generator": "totp"}}
	case request.AuthInfo:
		auth["objects"] = []object{{"type": "Password", "id": "signPIN"}}
	}
	if c.Version == 1 {
		answer["authMode"] = mode
	} else {
		answer["auth"] = auth
	}
	return reply{http.StatusOK, answer}
}

// offered lists plain RSA and PSS for an RSA key, which is the pair that needs the most of a client.
func offered(id *testpki.Identity) []string {
	if _, isEC := id.Key.Public().(*ecdsa.PublicKey); isEC {
		return []string{"1.2.840.10045.4.3.2", "1.2.840.10045.4.3.3", "1.2.840.10045.4.3.4"}
	}
	return []string{"1.2.840.113549.1.1.1", "1.2.840.113549.1.1.10"}
}
