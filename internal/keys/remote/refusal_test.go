package remote

import (
	"net/http"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestRedactFindsASecretAsARequestWouldCarryIt(t *testing.T) {
	got := Redact("plain p\"w d&, JSON p\\\"w d\\u0026,\n form p%22w+d%26, base64 cCJ3IGQm\x1b", "", `p"w d&`)
	if want := "plain ***, JSON ***, form ***, base64 ***"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzReadRefusal(f *testing.F) {
	f.Add(`{"error":{"code":429,"status":"RESOURCE_EXHAUSTED","message":"hunter2"}}`, "120")
	f.Add(`{"error":"invalid_pin","error_description":"not hunter\u0032"}`, "Thu, 24 Dec 2026 11:00:00 GMT")
	f.Add(`{"__type":"a#hunter2","errors":["hunter2"]}`, "-1")
	f.Fuzz(func(t *testing.T, body, retryAfter string) {
		response := &http.Response{StatusCode: http.StatusBadRequest, Header: http.Header{"Retry-After": {retryAfter}}}
		r := readRefusal(response, []byte(body), []string{"hunter2"})
		text := r.Error()
		if strings.Contains(text, "hunter2") || strings.Contains(text, "\n") || utf8.RuneCountInString(text) > 3*maxQuote || r.RetryAfter < 0 {
			t.Errorf("%q, to be retried after %s", text, r.RetryAfter)
		}
	})
}
