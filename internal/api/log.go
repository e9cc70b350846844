package api

import (
	"cmp"
	"context"
	"math"
	"net/http"
	"reflect"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/tasks"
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

// Proof describes the file that audit.Prover writes.
type Proof struct {
	Version    int      `json:"signmill_proof"`
	Entry      string   `json:"entry" doc:"The entry's line in the log, which is JSON itself."`
	Path       []string `json:"path" doc:"Its inclusion proof (RFC 6962), as hashes in base64."`
	Checkpoint string   `json:"checkpoint" doc:"A signed note."`
	Anchor     string   `json:"anchor,omitempty" doc:"A timestamp token over the checkpoint, in base64."`
}

func (s *Server) routeLog() {
	const proofFile = "A file that verify proof checks offline."
	proof := s.api.OpenAPI().Components.Schemas.Schema(reflect.TypeFor[Proof](), true, "")
	orOperate := map[string][]string{bearer: {config.ScopeOperate}}

	ofJob := route(http.MethodGet, "/v1/jobs/{id}/proof", "getProof", config.ScopeRead, "Get the proof that a job is in the audit log")
	ofJob.Responses = answerOf("application/json", proof, proofFile)
	handle(s, ofJob, s.getProof)

	search := route(http.MethodGet, "/v1/log/entries", "searchLog", config.ScopeRead, "Search the audit log by a document's hash")
	search.Security = append(search.Security, orOperate)
	handle(s, search, s.searchLog)

	ofDocument := route(http.MethodGet, "/v1/log/proof", "getDocumentProof", config.ScopeRead, "Get the proof that a document is in the audit log")
	ofDocument.Security = append(ofDocument.Security, orOperate)
	ofDocument.Responses = answerOf("application/json", proof, proofFile)
	handle(s, ofDocument, s.getDocumentProof)
}

func (s *Server) searchLog(ctx context.Context, c *caller, in *struct {
	ByDocument
	Cursor int64 `query:"cursor" minimum:"0" doc:"The previous page's next field."`
}) (*reply[Matches], error) {
	scope, err := c.among(in.Among)
	if err != nil {
		return nil, err
	}
	found := Matches{Entries: []audit.Entry{}}
	for e, err := range s.audit.FindBefore(ctx, audit.ByDocument(in.SHA256), cmp.Or(in.Cursor, math.MaxInt64)) {
		if err != nil {
			return nil, err
		}
		if !scope.Has(e.Tenant) {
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
	scope, err := c.among(in.Among)
	if err != nil {
		return nil, err
	}
	wanted := func(e audit.Entry) bool { return scope.Has(e.Tenant) && (in.Entry < 0 || e.Index == in.Entry) }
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

func (s *Server) getProof(ctx context.Context, c *caller, in *ByID) (*huma.StreamResponse, error) {
	result, err := s.findLogged(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	return s.sendProof(ctx, *result.AuditIndex)
}

// findLogged returns a job of the caller's that has its entry in the log.
func (s *Server) findLogged(ctx context.Context, c *caller, id string) (tasks.Result, error) {
	result, err := s.findAnywhere(ctx, c, id)
	if err == nil && result.AuditIndex == nil {
		err = fault.New(fault.NoOutput, "the job is %s, and has no entry in the log yet", result.State).WithHint("wait with GET /v1/jobs/%s?wait=30s", result.ID)
	}
	return result, err
}

// chooseEntry returns the entry to prove, or nil if wanted accepts none.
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

func (s *Server) prove(ctx context.Context, index int64) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, checkpointWait)
	defer cancel()
	return s.prover.Prove(ctx, index)
}

func (s *Server) sendProof(ctx context.Context, index int64) (*huma.StreamResponse, error) {
	proof, err := s.prove(ctx, index)
	if err != nil {
		return nil, err
	}
	return &huma.StreamResponse{Body: func(response huma.Context) {
		response.SetHeader("Content-Type", "application/json")
		_, _ = response.BodyWriter().Write(proof)
	}}, nil
}
