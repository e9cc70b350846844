// Package jwshttp signs and verifies the bodies of HTTP requests with a detached JWS in a header.
//
// Start with [Middleware] in a server and [Transport] in a client. The signature covers the body
// alone: not the method, the URL or the time. Put whatever must not be replayed or redirected,
// such as a payment's id, in the body.
package jwshttp

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/trust"
)

// DefaultHeader carries the signature unless another is named.
const DefaultHeader = "JWS-Signature"

const defaultMaxBytes = 10 << 20

// Middleware lets through only requests whose body an allowed signer has signed.
type Middleware struct {
	Verifier *trust.Verifier // required
	Request  trust.Request   // what the signer must be allowed to sign for
	Header   string          // by default [DefaultHeader]
	MaxBytes int64           // of a body, which is held in memory; by default 10 MiB
}

type subjectKey struct{}

// Subject returns the allowlist's name for the signer of a request that passed a [Middleware].
func Subject(ctx context.Context) (subject string, ok bool) {
	subject, ok = ctx.Value(subjectKey{}).(string)
	return subject, ok
}

// Wrap must lie outside any handler that decompresses or rewrites the body. The next handler
// reads the very bytes that were verified. A refusal is JSON with a code and a message.
func (m Middleware) Wrap(next http.Handler) http.Handler {
	m.Header, m.MaxBytes = cmp.Or(m.Header, DefaultHeader), cmp.Or(m.MaxBytes, defaultMaxBytes)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		values := r.Header.Values(m.Header)
		if len(values) != 1 {
			refuse(w, http.StatusUnauthorized, fault.New(fault.NoSignature, "the request needs exactly one %s header", m.Header))
			return
		}
		body, err := io.ReadAll(http.MaxBytesReader(w, bodyOf(r), m.MaxBytes))
		if _, over := errors.AsType[*http.MaxBytesError](err); over {
			refuse(w, http.StatusRequestEntityTooLarge, fault.New(fault.TooLarge, "the body is longer than %d bytes", m.MaxBytes))
			return
		} else if err != nil {
			refuse(w, http.StatusBadRequest, fault.New(fault.InvalidRequest, "the body cannot be read"))
			return
		}
		report, err := m.Verifier.Verify(r.Context(), jws.Parse, strings.NewReader(values[0]), formats.ParseOptions{Payload: bytes.NewReader(body)}, m.Request)
		if err != nil {
			slog.ErrorContext(r.Context(), "a request's signature cannot be validated", "error", err)
			refuse(w, http.StatusServiceUnavailable, fault.New(fault.CodeOf(err), "the signature cannot be validated now"))
			return
		}
		if report.Verdict != trust.Accepted {
			// The report's own words are for the operator, and may quote the allowlist.
			slog.InfoContext(r.Context(), "a request's signature is not accepted", "code", report.Code, "reason", report.Message)
			refuse(w, http.StatusUnauthorized, fault.New(report.Code, "the signature is not accepted"))
			return
		}
		r = r.WithContext(context.WithValue(r.Context(), subjectKey{}, report.Signatures[0].Subject))
		r.Body = io.NopCloser(bytes.NewReader(body))
		next.ServeHTTP(w, r)
	})
}

func refuse(w http.ResponseWriter, status int, reason *fault.Error) {
	w.Header().Set("Content-Type", "application/json")
	if status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "JWS")
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(reason) // the client has gone
}
