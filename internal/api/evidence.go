package api

import (
	"context"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api/evidence"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/tasks"
)

func (s *Server) routeEvidence() {
	op := route(http.MethodGet, "/v1/jobs/{id}/evidence", "getEvidence", config.ScopeRead, "Download all that an auditor needs to check a document offline")
	op.Responses = fileOf("A ZIP file: the document with its signature or record, its proof, the certificates, and a README.txt with the commands that check them.")
	handle(s, op, s.getEvidence)
}

func (s *Server) getEvidence(ctx context.Context, c *caller, in *struct {
	ByID
	Name string `query:"name" maxLength:"1100" doc:"For an archive job, the path of one object under its source."`
}) (*huma.StreamResponse, error) {
	job, err := s.findEvidenced(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	// An archive run that fails for some objects has records for the others.
	if job.State != tasks.Succeeded && job.Output == "" {
		return nil, fault.New(fault.NoOutput, "the job is %s, and has no document to show", job.State).WithHint("GET /v1/jobs/%s/proof proves that end", job.ID)
	}
	proof, err := s.prove(ctx, *job.AuditIndex)
	if err != nil {
		return nil, err
	}
	gatherer := evidence.Gatherer{Config: c.config, Store: s.store}
	var bundle *evidence.Bundle
	if job.Operation == tasks.Archive {
		bundle, err = gatherer.OfArchived(ctx, job, in.Name, proof)
	} else {
		bundle, err = gatherer.OfJob(ctx, job, proof)
	}
	if err != nil {
		return nil, err
	}
	return &huma.StreamResponse{Body: func(response huma.Context) {
		defer bundle.Close()
		asAttachment(response, "application/zip", bundle.Name())
		if err := bundle.Write(response.BodyWriter()); err != nil {
			panic(http.ErrAbortHandler) // cuts the connection, so that the download shows as failed
		}
	}}, nil
}

// findEvidenced is findLogged, but answers for an archive with the last run that has left records.
// All runs over a prefix are one job, which may be open for hours of each day.
func (s *Server) findEvidenced(ctx context.Context, c *caller, id string) (tasks.Result, error) {
	job, err := s.findAnywhere(ctx, c, id)
	if err != nil {
		return tasks.Result{}, err
	}
	if job.Operation == tasks.Archive {
		last, found, err := s.finder.LastWithOutput(ctx, id)
		if err != nil || found {
			return last, err
		}
	}
	return s.findLogged(ctx, c, id)
}
