package api

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/signmill/signmill/fault"
)

// Problem is an error in the form of RFC 9457.
type Problem struct {
	Type   string     `json:"type" example:"urn:signmill:error:forbidden"`
	Title  string     `json:"title"`
	Status int        `json:"status"`
	Detail string     `json:"detail"`
	Code   fault.Code `json:"code" doc:"Stable between releases."`
	Hint   string     `json:"hint,omitempty" doc:"What to do about it."`
	Job    string     `json:"job,omitempty" doc:"The job that failed, if one did."`

	retryAfter time.Duration
}

func (p *Problem) Error() string { return p.Detail }

// GetStatus, GetHeaders and ContentType tell huma how to send it.
func (p *Problem) GetStatus() int { return p.Status }

func (p *Problem) ContentType(string) string { return "application/problem+json" }

func (p *Problem) GetHeaders() http.Header {
	switch p.Status {
	case http.StatusUnauthorized:
		return http.Header{"Www-Authenticate": {"Bearer"}}
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		return http.Header{"Retry-After": {strconv.Itoa(max(1, int(math.Ceil(p.retryAfter.Seconds()))))}}
	}
	return nil
}

func problem(status int, f *fault.Error) *Problem {
	return &Problem{Type: "urn:signmill:error:" + string(f.Code), Title: http.StatusText(status), Status: status, Detail: f.Message, Code: f.Code, Hint: f.Hint}
}

// newProblem words the errors that huma finds itself, such as a body that breaks the schema.
func newProblem(status int, message string, causes ...error) huma.StatusError {
	for _, cause := range causes {
		if detail, ok := errors.AsType[*huma.ErrorDetail](cause); ok {
			message += "; " + strings.TrimPrefix(detail.Location+": "+detail.Message, ": ")
		}
	}
	code := fault.InvalidRequest
	if status == http.StatusRequestEntityTooLarge {
		code = fault.TooLarge
	} else if status >= http.StatusInternalServerError {
		code = fault.Internal
	}
	return problem(status, fault.New(code, "%s", message).WithHint("see /docs"))
}

var statuses = map[fault.Code]int{
	fault.Unauthenticated: http.StatusUnauthorized,
	fault.Forbidden:       http.StatusForbidden,
	fault.NotFound:        http.StatusNotFound,
	fault.SourceNotFound:  http.StatusNotFound,
	fault.NoOutput:        http.StatusConflict,
	fault.InvalidConfig:   http.StatusInternalServerError,
	fault.LogDamaged:      http.StatusInternalServerError,
	fault.Internal:        http.StatusInternalServerError,
}

// problemOf turns an error into an answer. The message of a 5xx goes only to the log, since it may
// name the addresses of Redis or the store.
func (s *Server) problemOf(ctx context.Context, operation string, err error) *Problem {
	if p, ok := errors.AsType[*Problem](err); ok {
		return p
	}
	f, status := fault.From(err), http.StatusUnprocessableEntity
	if known, ok := statuses[f.Code]; ok {
		status = known
	} else if f.Code.Class() == fault.Outage {
		status = http.StatusServiceUnavailable
	}
	if status < http.StatusInternalServerError {
		return problem(status, f)
	}
	if ctx.Err() == nil {
		s.log.Error("request failed", "operation", operation, "code", f.Code, "error", f.Message)
	}
	return problem(status, fault.New(f.Code, "the request cannot be served now").WithHint("send it again later, which is safe; the server's log has the cause"))
}

func tooMany(code fault.Code, wait time.Duration, format string, args ...any) *Problem {
	p := problem(http.StatusTooManyRequests, fault.New(code, format, args...).WithHint("wait as Retry-After says, and send it again"))
	p.retryAfter = wait
	return p
}

// unrouted turns the plain text of the router's 404 and 405 into a problem.
type unrouted struct {
	http.ResponseWriter
	request *http.Request
}

func (u unrouted) WriteHeader(status int) {
	p := problem(status, fault.New(fault.NotFound, "there is no route %s %s", u.request.Method, u.request.URL.Path).WithHint("see /docs"))
	p.send(u.ResponseWriter)
}

func (unrouted) Write(text []byte) (int, error) { return len(text), nil }

func (p *Problem) send(w http.ResponseWriter) {
	maps.Copy(w.Header(), p.GetHeaders())
	w.Header().Set("Content-Type", p.ContentType(""))
	w.WriteHeader(p.Status)
	_ = json.NewEncoder(w).Encode(p)
}
