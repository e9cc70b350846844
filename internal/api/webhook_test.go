package api_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/api"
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

func TestWebhooksObeyRetryAfterAndRotateSecrets(t *testing.T) {
	const wait = 5 * time.Second // longer than the first backoff
	secrets := []string{"the new secret", "the previous secret"}
	type message struct {
		id, body string
		at       time.Time
	}
	var calls atomic.Int64
	received := make(chan message, 10)
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		for _, secret := range secrets {
			mac := hmac.New(sha256.New, []byte(secret))
			fmt.Fprintf(mac, "%s.%s.%s", r.Header.Get("Webhook-Id"), r.Header.Get("Webhook-Timestamp"), body)
			if got := strings.Fields(r.Header.Get("Webhook-Signature")); !slices.Contains(got, "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil))) {
				t.Errorf("none of %q is by %s", got, secret)
			}
		}
		received <- message{r.Header.Get("Webhook-Id"), string(body), time.Now()}
		if calls.Add(1) == 1 {
			w.Header().Set("Retry-After", fmt.Sprint(wait.Seconds()))
			w.WriteHeader(http.StatusTooManyRequests)
		}
	}))
	defer receiver.Close()
	source := func(secret string) string {
		return "{command: 'echo " + base64.StdEncoding.EncodeToString([]byte(secret)) + "'}"
	}
	hooks := fmt.Sprintf("webhooks: {erp: {url: '%s/hidden', secret: %s, previous_secret: %s}}", receiver.URL, source(secrets[0]), source(secrets[1]))
	c := start(t, settings(hooks, "")+"allow_hosts: ['"+receiver.Listener.Addr().String()+"']\n")
	lastDelivery := func(status int) func() bool {
		return func() bool {
			last := call[api.Endpoints](c, 200, "GET /v1/webhooks", nil).Webhooks[0].LastDelivery
			return last != nil && (last.Status == status || last.Delivered)
		}
	}
	c.put("a/in/1", []byte("{}"))
	batch := c.submit("POST /v1/batches", sign("a/in/", `,"webhook":"erp"`))
	first := <-received
	c.until("the refusal to be shown", lastDelivery(http.StatusTooManyRequests))
	c.submit("POST /v1/jobs", sign("a/in/1", `,"webhook":"erp","reference":"order 7"`))
	for range 2 {
		m := <-received
		if m.at.Sub(first.at) < wait {
			t.Errorf("after only %s came %s", m.at.Sub(first.at), m.body)
		}
		isRepeat := strings.Contains(m.id, batch)
		if isRepeat && (m.id != first.id || m.body != first.body) || !isRepeat && !strings.Contains(m.body, `"reference":"order 7"`) {
			t.Errorf("got %+v, then %+v", first, m)
		}
	}
	c.until("the delivery to be shown", lastDelivery(http.StatusOK))
	shown, others := c.send("GET /v1/webhooks", nil).body, call[api.Endpoints](c.as("b"), 200, "GET /v1/webhooks", nil)
	if strings.Contains(string(shown), "hidden") || len(others.Webhooks) > 0 {
		t.Errorf("a sees %s, and b %+v", shown, others)
	}
}
