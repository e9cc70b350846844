package api_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
)

func TestWebhooksAreSignedAndRetried(t *testing.T) {
	const secret = "a secret of thirty-two bytes ..."
	type message struct{ id, body string }
	var calls atomic.Int64
	received := make(chan message, 10)
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mac := hmac.New(sha256.New, []byte(secret))
		fmt.Fprintf(mac, "%s.%s.%s", r.Header.Get("Webhook-Id"), r.Header.Get("Webhook-Timestamp"), body)
		if got := r.Header.Get("Webhook-Signature"); got != "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)) {
			t.Errorf("the signature is %s", got)
		}
		received <- (message{r.Header.Get("Webhook-Id"), string(body)})
		if calls.Add(1) == 1 {
			w.WriteHeader(http.StatusBadGateway)
		}
	}))
	defer receiver.Close()
	unlisted := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a private host was called") }))
	defer unlisted.Close()

	source := "{command: 'echo whsec_" + base64.StdEncoding.EncodeToString([]byte(secret)) + "'}"
	hooks := fmt.Sprintf("quota: 4, webhooks: {erp: {url: '%s', secret: %s}, unlisted: {url: '%s', secret: %[2]s}}", receiver.URL, source, unlisted.URL)
	c := start(t, settings(hooks, "")+"allow_hosts: ['"+receiver.Listener.Addr().String()+"']\n")
	for i := range 9 {
		c.put(fmt.Sprint("a/in/", i), []byte("{}"))
	}
	c.submit("POST /v1/jobs", sign("a/in/0", `,"webhook":"unlisted"`))
	id := c.submit("POST /v1/jobs", sign("a/in/1", `,"webhook":"erp"`))
	if first, second := <-received, <-received; first != second || !strings.Contains(first.body, `"type":"job.succeeded"`) || !strings.Contains(first.body, id) {
		t.Errorf("got %+v, then %+v", first, second)
	}

	// The prefix is larger than the quota, so it is fed in as jobs end.
	c.submit("POST /v1/batches", sign("a/in/", `,"webhook":"`+receiver.URL+`"`))
	if m := <-received; !strings.Contains(m.body, `"type":"batch.done"`) || !strings.Contains(m.body, `"succeeded":9`) {
		t.Errorf("got %+v", m)
	}
}
