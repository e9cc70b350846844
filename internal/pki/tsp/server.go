package tsp

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/netguard"
	"github.com/signmill/signmill/internal/pki/roots"
)

const (
	maxReply = 256 << 10

	// defaultRetryAfter stands in for the header of a 429 that has none.
	defaultRetryAfter = 15 * time.Second
)

// server carries requests to an authority over HTTP (RFC 3161 §3.4).
type server struct {
	settings config.TimestampAuthority
	client   *http.Client
	password atomic.Pointer[string] // nil until it has been read
}

func newServer(settings config.TimestampAuthority) (*server, error) {
	secure, err := tlsConfig(settings)
	if err != nil {
		return nil, err
	}
	// The operator named this host, and no redirect is followed, so it may be private.
	guard := netguard.Guard{AllowPrivate: true, Timeout: settings.Timeout, MaxBytes: maxReply, TLS: secure}
	return &server{settings: settings, client: guard.Client()}, nil
}

func tlsConfig(settings config.TimestampAuthority) (*tls.Config, error) {
	pool, err := roots.Load(settings.TLSRoots)
	if err != nil {
		return nil, fmt.Errorf("tls_roots: %w", err)
	}
	secure := &tls.Config{RootCAs: pool}
	if settings.ClientCertificate != "" {
		pair, err := tls.LoadX509KeyPair(settings.ClientCertificate, cmp.Or(settings.ClientKey, settings.ClientCertificate))
		if err != nil {
			return nil, fmt.Errorf("client_certificate: %w", err)
		}
		secure.Certificates = []tls.Certificate{pair}
	}
	return secure, nil
}

// post returns the body of the authority's answer. No error quotes the URL, which may hold a key.
func (s *server) post(ctx context.Context, body []byte) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.settings.URL, bytes.NewReader(body))
	if err != nil {
		return nil, withoutURL(err)
	}
	req.Header.Set("Content-Type", "application/timestamp-query")
	req.Header["Idempotency-Key"] = nil // lets net/http retry on a kept-alive connection that has died
	if err := s.authenticate(ctx, req); err != nil {
		return nil, err
	}
	resp, err := s.client.Do(req)
	if err != nil {
		return nil, withoutURL(err)
	}
	defer resp.Body.Close()
	// The body of a refusal is read too, so that the connection can be used again.
	reply, err := io.ReadAll(resp.Body)
	if resp.StatusCode != http.StatusOK {
		refusal := &httpError{status: resp.StatusCode, retryAfter: retryAfter(resp)}
		if refusal.aboutCredentials() {
			s.password.Store(nil) // it may have been changed since it was read
		}
		return nil, refusal
	}
	if err != nil {
		return nil, withoutURL(err)
	}
	return reply, nil
}

func (s *server) authenticate(ctx context.Context, req *http.Request) error {
	if s.settings.Username == "" {
		return nil
	}
	password := s.password.Load()
	if password == nil {
		text, err := s.settings.Password.Read(ctx)
		if err != nil {
			return err
		}
		password = &text
		s.password.Store(password)
	}
	req.SetBasicAuth(s.settings.Username, *password)
	return nil
}

// httpError is an answer with another status than 200.
type httpError struct {
	status     int
	retryAfter time.Duration // zero unless the authority asks for a pause
}

func (e *httpError) aboutCredentials() bool {
	return e.status == http.StatusUnauthorized || e.status == http.StatusForbidden
}

func (e *httpError) Error() string {
	if e.aboutCredentials() {
		return fmt.Sprintf("it refused the credentials (HTTP %d)", e.status)
	}
	return fmt.Sprintf("it answered HTTP %d", e.status)
}

// retryAfter returns how long an authority wants to be left alone, or zero.
func retryAfter(resp *http.Response) time.Duration {
	if wait, given := netguard.RetryAfter(resp.Header); given {
		return max(wait, time.Second)
	}
	if resp.StatusCode == http.StatusTooManyRequests {
		return defaultRetryAfter
	}
	return 0
}

// withoutURL rewords the errors of net/http and of the guard, which quote the URL with its query.
func withoutURL(err error) error {
	if wrapper, ok := errors.AsType[*url.Error](err); ok {
		err = wrapper.Err
	}
	switch fault.CodeOf(err) {
	case fault.TooLarge:
		return fmt.Errorf("its reply is longer than %d KiB", maxReply>>10)
	case fault.AddressBlocked:
		return errors.New("it redirects; configure the final address")
	}
	return err
}
