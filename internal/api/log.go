package api

import (
	"cmp"
	"context"
	"math"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store/auditlog"
)

const (
	checkpointWait = 15 * time.Second
	matchesPerPage = 100
)

// ByDocument names a document in the log.
type ByDocument struct {
	Among
	SHA256 string `query:"sha256" required:"true" pattern:"^[0-9a-fA-F]{64}$" doc:"Of a job's input or output."`
}

// Matches holds a page of what a search found in the log.
type Matches struct {
	Entries []audit.Entry `json:"entries" nullable:"false" doc:"The newest first."`
	Next    int64         `json:"next,omitempty" doc:"Pass it as cursor for older entries. Absent on the last page."`
}

func (s *Server) routeLog() {
	const proofFile = "A file that verify proof checks offline."
	orOperate := map[string][]string{bearer: {config.ScopeOperate}}

	ofJob := route(http.MethodGet, "/v1/jobs/{id}/proof", "getProof", config.ScopeRead, "Get the proof that a job is in the audit log")
	ofJob.Responses = streamOf("application/json", proofFile)
	handle(s, ofJob, s.getProof)

	search := route(http.MethodGet, "/v1/log/entries", "searchLog", config.ScopeRead, "Search the audit log by a document's hash")
	search.Security = append(search.Security, orOperate)
	handle(s, search, s.searchLog)

	ofDocument := route(http.MethodGet, "/v1/log/proof", "getDocumentProof", config.ScopeRead, "Get the proof that a document is in the audit log")
	ofDocument.Security = append(ofDocument.Security, orOperate)
	ofDocument.Responses = streamOf("application/json", proofFile)
	handle(s, ofDocument, s.getDocumentProof)
}

// visibleTo reports whether an entry is a tenant's own. An operator, with no tenant, sees all.
func visibleTo(tenant string, e audit.Entry) bool { return tenant == "" || e.Tenant == tenant }

func (s *Server) searchLog(ctx context.Context, c *caller, in *struct {
	ByDocument
	Cursor int64 `query:"cursor" minimum:"0" doc:"The next of the answer before."`
}) (*reply[Matches], error) {
	tenant, err := c.as(in.Tenant)
	if err != nil {
		return nil, err
	}
	found := Matches{Entries: []audit.Entry{}}
	for e, err := range s.audit.FindBefore(ctx, audit.ByDocument(in.SHA256), cmp.Or(in.Cursor, math.MaxInt64)) {
		if err != nil {
			return nil, err
		}
		if !visibleTo(tenant, e) {
			continue
		}
		if len(found.Entries) == matchesPerPage {
			found.Next = found.Entries[matchesPerPage-1].Index
			break
		}
		found.Entries = append(found.Entries, e)
	}
	return &reply[Matches]{found}, nil
}

func (s *Server) getDocumentProof(ctx context.Context, c *caller, in *struct {
	ByDocument
	Entry int64 `query:"entry" default:"-1" minimum:"-1" doc:"The index of one of its entries. By default, the first job that signed or wrote it, or else the newest."`
}) (*huma.StreamResponse, error) {
	tenant, err := c.as(in.Tenant)
	if err != nil {
		return nil, err
	}
	wanted := func(e audit.Entry) bool { return visibleTo(tenant, e) && (in.Entry < 0 || e.Index == in.Entry) }
	entry, err := s.chooseEntry(ctx, audit.ByDocument(in.SHA256), auditlog.Choice{OfDocument: true}, wanted)
	if err != nil {
		return nil, err
	}
	if entry == nil {
		return nil, fault.New(fault.NotFound, "the log has no such entry for a document with this hash").
			WithHint("a document must be just as a job read or wrote it; an archived object's proof is its evidence record")
	}
	return s.sendProof(ctx, entry.Index)
}

// getProof asks the log about a job that Redis has forgotten.
func (s *Server) getProof(ctx context.Context, c *caller, in *ByID) (*huma.StreamResponse, error) {
	result, findErr := s.find(ctx, c, in.ID)
	switch {
	case findErr == nil && result.AuditIndex != nil:
		return s.sendProof(ctx, *result.AuditIndex)
	case findErr == nil:
		return nil, fault.New(fault.NoOutput, "the job is %s, and has no entry in the log yet", result.State).WithHint("wait with GET /v1/jobs/%s?wait=30s", result.ID)
	case fault.CodeOf(findErr) != fault.NotFound:
		return nil, findErr
	}
	entry, err := s.chooseEntry(ctx, audit.ByJob(in.ID), auditlog.Choice{}, func(e audit.Entry) bool { return visibleTo(c.tenant, e) })
	if err != nil {
		return nil, err
	}
	if entry == nil {
		return nil, fault.From(findErr).WithHint("the log has no entry of it either; check the id")
	}
	return s.sendProof(ctx, entry.Index)
}

// chooseEntry returns the entry to prove, or nil if none is wanted.
func (s *Server) chooseEntry(ctx context.Context, key audit.Key, choice auditlog.Choice, wanted func(audit.Entry) bool) (*audit.Entry, error) {
	for e, err := range s.audit.Find(ctx, key) {
		if err != nil {
			return nil, err
		}
		if wanted(e) && choice.Offer(e) {
			break
		}
	}
	return choice.Entry, nil
}

func (s *Server) sendProof(ctx context.Context, index int64) (*huma.StreamResponse, error) {
	waiting, cancel := context.WithTimeout(ctx, checkpointWait)
	defer cancel()
	proof, err := s.prover.Prove(waiting, index)
	if err != nil {
		return nil, err
	}
	return &huma.StreamResponse{Body: func(response huma.Context) {
		response.SetHeader("Content-Type", "application/json")
		_, _ = response.BodyWriter().Write(proof)
	}}, nil
}
