package api_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/teststack"
	"github.com/signmill/signmill/tasks"
)

// settings has tenants a and b. Each token's text is its name.
func settings(tenantA, api string) string {
	text := "tenants:\n"
	for name, more := range map[string]string{"a": tenantA, "b": ""} {
		text += fmt.Sprintf("  %[1]s: {profiles: [es256], trust: [default], sources: ['s3://documents/%[1]s/in'], destinations: ['s3://documents/%[1]s/out'], %s}\n", name, more)
	}
	text += "api:\n  max_upload_mib: 1\n" + api + "\n  tokens:\n"
	for name, entry := range map[string]string{
		"a": "tenant: a, scopes: [submit, read, manage]", "b": "tenant: b, scopes: [submit, read, manage]",
		"only-read": "tenant: a, scopes: [read]", "only-submit": "tenant: a, scopes: [submit]",
	} {
		text += fmt.Sprintf("    %s: {sha256: '%s', %s}\n", name, config.TokenDigest(name), entry)
	}
	return text
}

type client struct {
	*testing.T
	stack *teststack.Stack
	token string
}

func start(t *testing.T, settings string, flags ...string) client {
	t.Parallel()
	return client{t, teststack.StartWith(t, settings, flags...), "a"}
}

func (c client) as(token string) client { return client{c.T, c.stack, token} }

func (c client) check(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

type answer struct {
	*http.Response
	body []byte
}

// send takes "METHOD /path". A string is sent as JSON, and a reader as it is.
func (c client) send(line string, body any, headers ...string) answer {
	c.Helper()
	method, path, _ := strings.Cut(line, " ")
	content, _ := body.(io.Reader)
	if text, ok := body.(string); ok {
		content, headers = strings.NewReader(text), append(headers, "Content-Type", "application/json")
	}
	if !strings.HasPrefix(path, "http") {
		path = c.stack.Getenv("SIGNMILL_API") + path
	}
	request, err := http.NewRequestWithContext(c.Context(), method, path, content)
	c.check(err)
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultClient.Do(request)
	c.check(err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	c.check(err)
	return answer{response, data}
}

func call[T any](c client, status int, line string, body any, headers ...string) (value T) {
	c.Helper()
	a := c.send(line, body, headers...)
	if a.StatusCode != status {
		c.Fatalf("%s: got %d, want %d: %s", line, a.StatusCode, status, a.body)
	}
	c.check(json.Unmarshal(a.body, &value))
	return value
}

func (c client) refused(status int, code fault.Code, line string, body any, headers ...string) answer {
	c.Helper()
	a := c.send(line, body, headers...)
	if a.StatusCode != status || a.Header.Get("Content-Type") != "application/problem+json" || !bytes.Contains(a.body, []byte(`"code":"`+code+`"`)) {
		c.Errorf("%s %v as %q: got %d %.300s, want %d %s", line, body, c.token, a.StatusCode, a.body, status, code)
	}
	return a
}

func (c client) submit(line, body string, headers ...string) string {
	c.Helper()
	return call[struct{ ID string }](c, http.StatusAccepted, line, body, headers...).ID
}

func (c client) wait(id string) tasks.Result {
	c.Helper()
	return call[tasks.Result](c, http.StatusOK, "GET /v1/jobs/"+id+"?wait=2m", nil)
}

func (c client) put(key string, data []byte) {
	c.Helper()
	c.check(c.stack.Store.Put(c.Context(), store.Ref{Bucket: "documents", Key: key}, data, store.CreateOptions{Overwrite: true}))
}

func pdf(n int) []byte { return sample.Invoice{Number: n}.PDF() }

func sign(source, more string) string {
	return `{"operation":"sign","source":"s3://documents/` + source + `"` + more + `}`
}
