package remote

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/netguard"
)

const (
	maxQuote = 400 // characters of a service's own message

	throttledHint = "jobs wait and go on by themselves; to avoid this, set the token's rate to its quota, or have the quota raised"
)

// Refusal is an answer with an error status. Its text has been redacted.
type Refusal struct {
	Status     int
	Code       string // the service's name for the error, if it gave one
	Message    string
	RetryAfter time.Duration
}

func (r *Refusal) Error() string {
	text := strings.TrimSpace(fmt.Sprintf("HTTP %d %s", r.Status, cmp.Or(r.Code, http.StatusText(r.Status))))
	if r.Message != "" {
		text += ": " + r.Message
	}
	return text
}

// Mentions reports whether the code or the message contains one of some lower-case words.
func (r *Refusal) Mentions(words ...string) bool {
	text := strings.ToLower(r.Code + " " + r.Message)
	return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(text, word) })
}

// RefusalOf returns the refusal in an error's chain. Without one it returns an empty refusal.
func RefusalOf(err error) *Refusal {
	if r, ok := errors.AsType[*Refusal](err); ok {
		return r
	}
	return &Refusal{}
}

// readRefusal understands each service's error body. Any other body is left out.
func readRefusal(response *http.Response, body []byte, secrets []string) *Refusal {
	var flat struct {
		Type        string   `json:"__type"` // AWS
		Message     string   `json:"message"`
		Error       string   `json:"error"` // CSC and OAuth 2.0
		Description string   `json:"error_description"`
		Errors      []string `json:"errors"` // Vault
	}
	var nested struct { // Azure and Google
		Error struct{ Code, Status, Message string }
	}
	// Both fill in the fields that fit, even if others do not.
	_ = json.Unmarshal(body, &flat)
	_ = json.Unmarshal(body, &nested)

	awsCode := flat.Type[strings.LastIndex(flat.Type, "#")+1:]
	code := cmp.Or(nested.Error.Status, nested.Error.Code, awsCode, flat.Error)
	message := cmp.Or(nested.Error.Message, flat.Description, flat.Message, strings.Join(flat.Errors, "; "))
	wait, _ := netguard.RetryAfter(response.Header)
	return &Refusal{
		Status:     response.StatusCode,
		Code:       Redact(code, secrets...),
		Message:    Redact(message, secrets...),
		RetryAfter: wait,
	}
}

// explain gives a refusal the meaning that its status has in most services.
func (c *Client) explain(r *Refusal) error {
	switch {
	case r.Status == http.StatusTooManyRequests:
		return c.Throttled(r)
	case r.Status == http.StatusUnauthorized || r.Status == http.StatusForbidden:
		return c.Denied(r)
	case r.Status == http.StatusNotFound:
		return c.NotFound(r)
	case r.Status/100 == 4 && r.Status != http.StatusRequestTimeout:
		return fault.New(fault.InvalidConfig, "%s refused the request: %w", c.Service, r).
			WithHint("check that the key is one for signing, and allows the profile's algorithm")
	}
	return c.Down(r)
}

// Throttled explains a refusal that is only about a quota.
func (c *Client) Throttled(r *Refusal) error {
	return fault.New(fault.TokenUnavailable, "%s: %w: %w", c.Service, keys.Throttled{RetryAfter: r.RetryAfter}, r).WithHint(throttledHint)
}

// Denied explains a refusal that an operator can lift, so jobs wait for that.
func (c *Client) Denied(reason error) error {
	return fault.New(fault.TokenUnavailable, "%s does not allow the use of the key: %w", c.Service, reason).
		WithHint("check the credentials, their permissions, and that the key is enabled; docs/key-services.md lists the permissions")
}

// NotFound explains a refusal that says there is no such key.
func (c *Client) NotFound(reason error) error {
	return fault.New(fault.KeyNotFound, "%s has no such key: %w", c.Service, reason).
		WithHint("check the key's uri, and the token's endpoint, region or mount")
}

// Down explains a refusal that is the service's own failure.
func (c *Client) Down(r *Refusal) error {
	return fault.New(fault.TokenUnavailable, "%s failed: %w", c.Service, r).
		WithHint("check the service's status, and the token's endpoint")
}

// Redact makes text from outside fit for an error: one short line without the secrets, whether
// they are plain or encoded as a request would carry them.
func Redact(text string, secrets ...string) string {
	var forms []string
	for _, s := range secrets {
		if s == "" {
			continue
		}
		quoted, _ := json.Marshal(s) // a string always encodes
		forms = append(forms, s, string(quoted[1:len(quoted)-1]), url.QueryEscape(s), base64.RawStdEncoding.EncodeToString([]byte(s)))
	}
	// The longest go first, so that a short secret does not break up a long one that contains it.
	slices.SortFunc(forms, func(a, b string) int { return len(b) - len(a) })
	for _, form := range forms {
		text = strings.ReplaceAll(text, form, "***")
	}
	words := strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsPrint(r) })
	line := []rune(strings.Join(words, " "))
	if len(line) > maxQuote {
		return string(line[:maxQuote]) + "…"
	}
	return string(line)
}
