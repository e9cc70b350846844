package api_test

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// The routes come from the server's own description, so a new one cannot go untested.
func TestEveryRouteIsGuarded(t *testing.T) {
	c := start(t, settings("", ""), "--no-worker")
	ids := map[string]string{"jobs": c.submit("POST /v1/jobs", sign("a/in/1.pdf", `,"reference":"r"`)), "batches": c.submit("POST /v1/batches", sign("a/in/", ""))}
	spec := call[struct {
		OpenAPI string
		Paths   map[string]map[string]struct{ Security []map[string][]string }
	}](c.as(""), 200, "GET /openapi.json", nil)
	if !strings.HasPrefix(spec.OpenAPI, "3.1") || len(spec.Paths) < 15 {
		t.Fatalf("got %+v", spec)
	}
	for path, methods := range spec.Paths {
		for method, op := range methods {
			if path == "/healthz" || path == "/readyz" {
				call[any](c.as(""), 200, "GET "+path, nil)
				continue
			} else if len(op.Security) == 0 {
				t.Errorf("%s %s is open to all", method, path)
				continue
			}
			id := ids[strings.Split(path, "/")[2]]
			line := strings.ToUpper(method) + " " + strings.Replace(path, "{id}", id, 1)
			c.as("").refused(401, fault.Unauthenticated, line, nil)
			c.as("wrong").refused(401, fault.Unauthenticated, line, nil)
			lacking := "only-read"
			if op.Security[0]["bearer"][0] == "read" {
				lacking = "only-submit"
			}
			c.as(lacking).refused(403, fault.Forbidden, line, nil)

			switch other := c.as("b"); {
			case op.Security[0]["bearer"][0] == "operate":
				other.refused(403, fault.Forbidden, line, nil)
			case strings.Contains(path, "{id}"): // just as if there were no such thing
				seen, missing := other.refused(404, fault.NotFound, line, nil), other.send(strings.Replace(line, id, "0", 1), nil)
				if strings.Replace(string(seen.body), id, "0", 1) != string(missing.body) {
					t.Errorf("%s tells %s from %s", line, seen.body, missing.body)
				}
			case line == "POST /v1/jobs" || line == "POST /v1/batches":
				other.refused(403, fault.Forbidden, line, sign("a/in/1.pdf", ""))
				other.refused(403, fault.Forbidden, line, sign("a/in/1.pdf", `,"tenant":"a"`))
			case strings.HasPrefix(path, "/v1/uploads"):
				other.refused(403, fault.Forbidden, line+"?tenant=a", strings.NewReader("x"))
				if a := other.send(line, strings.NewReader("x")); !strings.Contains(string(a.body), "/tenants/b/") {
					t.Errorf("%s: got %s", line, a.body)
				}
			case strings.HasPrefix(path, "/v1/log/"):
				other.refused(403, fault.Forbidden, line+"?tenant=a&sha256="+strings.Repeat("0", 64), nil)
			default:
				other.refused(403, fault.Forbidden, line+"?tenant=a", strings.NewReader("x"))
				if a := other.send(line, nil); method == "get" && (strings.Contains(string(a.body), ids["jobs"]) || strings.Contains(string(a.body), ids["batches"])) {
					t.Errorf("%s shows %s", line, a.body)
				}
			}
		}
	}
	for _, query := range []string{"reference=r", "name=1.pdf", "since=2020-01-01T00:00:00Z", "tenant=*"} {
		if own, others := c.findAll(query), c.as("b").findAll(query); len(own) == 0 || len(others) > 0 {
			t.Errorf("%s: a finds %+v, and b %+v", query, own, others)
		}
	}
	for _, body := range []string{
		sign("a/inner/1.pdf", ""), sign("a/in/../../b/in/1.pdf", ""), sign("a/in/1.pdf", `,"to":"s3://documents/a/outside/"`),
		sign("a/in/1.pdf", `,"to":"s3://documents/a/out/","name":"../../b/out/1.pdf"`), sign("a/in/1.pdf", `,"to":"s3://audit/"`),
		sign("a/in/1.pdf", `,"profile":"default"`), sign("a/in/1.pdf", `,"payload":"s3://documents/b/in/1"`), sign("a/in/1.pdf", `,"webhook":"http://example.com/"`),
	} {
		c.refused(403, fault.Forbidden, "POST /v1/jobs", body)
	}
	c.as(c.stack.Getenv("SIGNMILL_TOKEN")).refused(403, fault.Forbidden, "POST /v1/jobs", sign("a/in/1.pdf", `,"to":"s3://audit/"`))
	c.refused(404, fault.NotFound, "GET /v1/nothing", nil)
	c.refused(405, fault.NotFound, "DELETE /v1/jobs", nil)
	if page := string(c.as("").send("GET /docs", nil).body); !strings.Contains(page, "/v1/batches/{id}/events") || strings.Contains(page, "https://") {
		t.Errorf("the docs are: %.500s", page)
	}
}

func TestLimits(t *testing.T) {
	c := start(t, settings("quota: 30", ""), "--no-worker")
	var ids []string
	for i := range 30 {
		ids = append(ids, c.submit("POST /v1/jobs", sign(fmt.Sprint("a/in/", i), `,"priority":"high"`)))
	}
	if c.refused(429, fault.QuotaExceeded, "POST /v1/jobs", sign("a/in/more", "")).Header.Get("Retry-After") == "" {
		t.Error("there is no Retry-After")
	}
	var sources []string
	for i := range 31 {
		sources = append(sources, fmt.Sprintf(`"s3://documents/a/in/%d"`, i))
	}
	tooMany := c.refused(429, fault.QuotaExceeded, "POST /v1/batches", `{"operation":"sign","sources":[`+strings.Join(sources, ",")+`]}`)
	if !strings.Contains(string(tooMany.body), "waiting will not help") {
		t.Errorf("a list that is larger than the quota got %s", tooMany.body)
	}
	if r := call[tasks.Result](c, 200, "POST /v1/jobs/"+ids[0]+"/cancel", nil); r.State != tasks.Cancelled {
		t.Errorf("got %+v", r)
	}
	c.submit("POST /v1/jobs", sign("a/in/more", ""))
	c.refused(429, fault.QuotaExceeded, "POST /v1/jobs/"+ids[0]+"/retry", nil)
	if r := call[tasks.Result](c, 200, "GET /v1/jobs/"+ids[1]+"?wait=10ms", nil); r.State != tasks.Queued {
		t.Errorf("got %+v", r)
	}
	call[api.Accepted](c.as("b"), 202, "POST /v1/sign?wait=0", strings.NewReader("{}"))

	// Whatever it asks for, a tenant's flood goes to the bulk lane, and another's job does not.
	for lane, want := range map[string]string{"high": "20", "normal": "1", "bulk": "11"} {
		got, err := exec.Command("redis-cli", "-u", c.stack.Config.Redis.URL, "llen", "asynq:{0}signmill-"+lane+"}:pending").Output()
		if strings.TrimSpace(string(got)) != want {
			t.Errorf("lane %s has %s, %v", lane, got, err)
		}
	}
}

func TestClientCertificates(t *testing.T) {
	c := start(t, "", "--no-worker", "--no-api")
	root := testpki.Root("Root")
	server := root.Issue("api", signing.ES256, func(c *x509.Certificate) { c.IPAddresses = []net.IP{net.IPv4(127, 0, 0, 1)} })
	known, unknown := root.Issue("known", signing.ES256), root.Issue("unknown", signing.ES256)
	der, err := x509.MarshalPKCS8PrivateKey(server.Key)
	c.check(err)
	cfg := fmt.Sprintf("redis: {url: '%s'}\naudit: {location: 's3://audit'}\napi: {cert_file: %s, key_file: %s, client_ca_file: %s, tokens: {app: {client_key: '%s', scopes: [read, manage]}}}",
		c.stack.Config.Redis.URL, c.file("cert", testpki.PEM(server.Cert)), c.file("key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})),
		c.file("roots", testpki.PEM(root.Cert)), signing.KeyID(known.Cert))
	cmd := c.stack.Command("api", "--config", c.file("api.yaml", []byte(cfg)), "--listen", "127.0.0.1:0")
	log, err := cmd.StderrPipe()
	c.check(errors.Join(err, cmd.Start()))
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	var ready struct{ Address string }
	c.check(json.NewDecoder(bufio.NewReader(log)).Decode(&ready))

	status := func(id *testpki.Identity, method, path, site string) int {
		settings := &tls.Config{RootCAs: x509.NewCertPool()}
		settings.RootCAs.AddCert(root.Cert)
		if id != nil {
			settings.Certificates = []tls.Certificate{{Certificate: [][]byte{id.Cert.Raw}, PrivateKey: id.Key}}
		}
		request, _ := http.NewRequest(method, "https://"+ready.Address+path, nil)
		request.Header.Set("Sec-Fetch-Site", site)
		response, err := (&http.Transport{TLSClientConfig: settings}).RoundTrip(request)
		if err != nil {
			return 0
		}
		defer response.Body.Close()
		return response.StatusCode
	}
	got := []int{
		status(known, "GET", "/v1/jobs", ""), status(unknown, "GET", "/v1/jobs", ""), status(nil, "GET", "/v1/jobs", ""),
		status(known, "POST", "/v1/jobs/0/cancel", ""), status(known, "POST", "/v1/jobs/0/cancel", "cross-site"),
	}
	if !slices.Equal(got, []int{200, 401, 0, 404, 401}) {
		t.Errorf("got %v", got)
	}
}
