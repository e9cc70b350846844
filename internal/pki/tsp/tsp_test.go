package tsp_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

const document = "a contract"

func save(t *testing.T, data []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func settings(t *testing.T, rig *testtsa.Rig, path string) config.TimestampAuthority {
	return config.TimestampAuthority{URL: rig.URL + path, Roots: save(t, testpki.PEM(rig.Root.Cert))}
}

func client(t *testing.T, configs ...config.TimestampAuthority) *tsp.Client {
	t.Helper()
	c, err := tsp.NewClient(configs...)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func stamp(ctx context.Context, c *tsp.Client) ([]byte, error) {
	return c.Timestamp(ctx, crypto.SHA256, certs.Sum(crypto.SHA256, []byte(document)))
}

func ask(handler http.Handler, query []byte) []byte {
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(query)))
	return w.Body.Bytes()
}

func TestOpenSSLAcceptsOurAuthority(t *testing.T) {
	root := testpki.Root("Root")
	for _, algorithm := range []signing.Algorithm{signing.RS256, signing.ES384} {
		id := root.Issue("TSA", algorithm, testtsa.AsTSA)
		files := testssl.Files{"doc": []byte(document), "root": testpki.PEM(root.Cert), "tsa": testpki.PEM(id.Cert)}
		for options, want := range map[string]string{
			"-sha256 -cert": "", "-sha512 -no_nonce": "", "-sha1": "unsupported algorithm", "-tspolicy 1.2.3": "policy is not supported",
		} {
			files["query"] = testssl.Run(t, files, "ts -query -data doc "+options)
			files["reply"] = ask(&tsp.Authority{Signer: id.Signer()}, files["query"])
			if want == "" {
				testssl.Run(t, files, "ts -verify -queryfile query -in reply -CAfile root -untrusted tsa")
			} else if text := testssl.Run(t, files, "ts -reply -in reply -text"); !bytes.Contains(text, []byte(want)) {
				t.Errorf("%s was answered with\n%s", options, text)
			}
			if has := bytes.Contains(files["reply"], id.Cert.Raw); has != strings.Contains(options, "-cert") {
				t.Errorf("%s: the reply holds the certificate: %v", options, has)
			}
		}
	}
}

func TestClientAcceptsOpenSSL(t *testing.T) {
	rig := testtsa.New(t)
	for _, essHash := range []string{"sha1", "sha512"} {
		conf := "[tsa]\ndefault_tsa=a\n[a]\nserial=serial\nsigner_digest=sha256\ndefault_policy=1.2.3\nother_policies=1.2.4\ndigests=sha256\n" +
			"accuracy=secs:1\nordering=yes\ntsa_name=yes\nclock_precision_digits=3\ness_cert_id_alg=" + essHash
		rig.Replace("/tsa", func(w http.ResponseWriter, r *http.Request) {
			query, _ := io.ReadAll(r.Body)
			files := testssl.Files{"conf": []byte(conf), "query": query, "tsa": testssl.KeyAndChain(t, rig.TSA)}
			reply, err := testssl.Try(t, files, "ts -reply -config conf -queryfile query -signer tsa -inkey tsa")
			if err != nil {
				t.Error(err)
			}
			testtsa.Serve(reply)(w, r)
		})
		c := settings(t, rig, "/tsa")
		c.Policy = "1.2.4"
		token, err := stamp(t.Context(), client(t, c))
		if err != nil {
			t.Fatal(err)
		}
		if !slices.ContainsFunc(cms.Timestamp(token, nil).Certificates, rig.Root.Cert.Equal) {
			t.Error("the token was not given its root")
		}
		testssl.Run(t, testssl.Files{"doc": []byte(document), "token": token, "root": testpki.PEM(rig.Root.Cert)},
			"ts -verify -data doc -token_in -in token -CAfile root")
	}
}

func TestBadAuthorities(t *testing.T) {
	rig := testtsa.New(t)
	honest := rig.Authority(rig.TSA)
	// meddle passes a request on to the honest authority, changing it or its reply.
	meddle := func(query, reply func([]byte)) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			data, _ := io.ReadAll(r.Body)
			query(data)
			data = ask(honest, data)
			reply(data)
			testtsa.Serve(data)(w, r)
		}
	}
	flip := func(i int) func([]byte) { return func(b []byte) { b[(len(b)+i)%len(b)] ^= 1 } }
	keep := func([]byte) {}
	lax := func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageTimeStamping} }
	for want, handler := range map[string]http.HandlerFunc{
		"HTTP 503":                 testtsa.Down,
		"not a timestamp response": testtsa.Serve([]byte("<html>log in first</html>")),
		"longer than":              testtsa.Serve(make([]byte, 1<<20)),
		"request is malformed":     meddle(flip(0), keep),
		"gave no timestamp":        testtsa.Serve(ber.Seq(ber.Seq(ber.Int(0)))),
		"nonce":                    meddle(flip(-5), keep),
		"covers something else":    meddle(flip(30), keep),
		"not intact":               meddle(keep, flip(-1)),
		"redirects":                http.RedirectHandler("/tsa", http.StatusTemporaryRedirect).ServeHTTP,
		"clock":                    (&tsp.Authority{Signer: rig.TSA.Signer(), Now: func() time.Time { return time.Now().Add(-time.Hour) }}).ServeHTTP,
		"does not chain":           rig.Authority(testpki.Root("Test Root").Issue("TSA", signing.ES256, testtsa.AsTSA)).ServeHTTP,
		"not one for timestamping": rig.Authority(rig.Issue("Signer", signing.ES256)).ServeHTTP,
		"marked critical":          rig.Authority(rig.Issue("Lax", signing.ES256, lax)).ServeHTTP,
	} {
		rig.Replace("/bad", handler)
		_, err := stamp(t.Context(), client(t, settings(t, rig, "/bad?key=hidden")))
		if fault.CodeOf(err) != fault.TSAUnavailable || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hidden") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	rig.Replace("/modified", meddle(keep, func(reply []byte) { reply[8] = 1 }))
	if _, err := stamp(t.Context(), client(t, settings(t, rig, "/modified"))); err != nil {
		t.Errorf("grantedWithMods: %v", err)
	}
}

func TestFailoverAsksASlowAuthorityLast(t *testing.T) {
	rig := testtsa.New(t)
	rig.Replace("/slow", func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.ReadAll(r.Body)
		<-r.Context().Done()
	})
	slow := settings(t, rig, "/slow")
	slow.Timeout = 200 * time.Millisecond
	c := client(t, slow, settings(t, rig, "/tsa"))
	for range 3 {
		if _, err := stamp(t.Context(), c); err != nil {
			t.Fatal(err)
		}
	}
	if slow, good := rig.Requests("/slow"), rig.Requests("/tsa"); slow > 1 || good != 3 {
		t.Errorf("%d requests to the slow authority, %d to the good one", slow, good)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := stamp(ctx, c); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled request gave %v", err)
	}
}

func TestAuthenticationOnOneConnection(t *testing.T) {
	rig := testtsa.New(t)
	var connections atomic.Int32
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if user, password, _ := r.BasicAuth(); user != "acme" || password != "new" {
			http.Error(w, "no", http.StatusUnauthorized)
			return
		}
		rig.Authority(rig.TSA).ServeHTTP(w, r)
	}))
	server.TLS = &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: x509.NewCertPool()}
	server.TLS.ClientCAs.AddCert(rig.Root.Cert)
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	server.StartTLS()
	defer server.Close()

	t.Setenv("TSA_PASSWORD", "old")
	c := client(t, config.TimestampAuthority{
		URL: server.URL, Roots: save(t, rig.Root.Cert.Raw), TLSRoots: save(t, server.Certificate().Raw),
		Username: "acme", Password: secret.Source{Env: "TSA_PASSWORD"},
		ClientCertificate: save(t, testssl.KeyAndChain(t, rig.Issue("Client", signing.ES256))),
	})
	if _, err := stamp(t.Context(), c); err == nil || !strings.Contains(err.Error(), "refused the credentials") {
		t.Errorf("a wrong password gave %v", err)
	}
	t.Setenv("TSA_PASSWORD", "new")
	for range 3 {
		if _, err := stamp(t.Context(), c); err != nil {
			t.Fatal(err)
		}
	}
	if n := connections.Load(); n != 1 {
		t.Errorf("%d connections", n)
	}
}

func TestBadConfigNamesItsKey(t *testing.T) {
	const url = "https://tsa.example"
	for want, c := range map[string]config.TimestampAuthority{
		"url: must be an":     {URL: "tsa.example"},
		"url: must hold no":   {URL: "https://a:b@tsa.example"},
		"username and":        {URL: url, Username: "acme"},
		"policy:":             {URL: url, Policy: "best"},
		"rate:":               {URL: url, Rate: -1},
		"roots:":              {URL: url, Roots: save(t, nil)},
		"client_certificate:": {URL: url, ClientCertificate: save(t, nil)},
	} {
		if _, err := tsp.NewClient(c); fault.CodeOf(err) != fault.InvalidConfig || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
