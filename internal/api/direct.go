package api

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"reflect"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/tasks"
)

const directWait = time.Minute

// direct is a request that brings its document and waits for its job.
type direct struct {
	Upload
	Options
	SealQuery
	Waiting
	Idempotent
}

func (s *Server) routeDirect() {
	sign := withDocument(route(http.MethodPost, "/v1/sign", "signDocument", config.ScopeSubmit, "Send a document, and get it back signed"))
	sign.Description = "Waits a minute by default. If the job is still open then, the answer is 202 with its id. " +
		"Each call is a new upload and a new signature, unless it repeats an Idempotency-Key."
	sign.Responses = fileOf("The signed document, or its detached signature.")
	sign.Responses["202"] = &huma.Response{Description: "Still open; Location names the job.", Content: map[string]*huma.MediaType{
		"application/json": {Schema: s.api.OpenAPI().Components.Schemas.Schema(reflect.TypeFor[Accepted](), true, "")},
	}}
	handle(s, sign, s.signDirect)
	verify := withDocument(route(http.MethodPost, "/v1/verify", "verifyDocument", config.ScopeSubmit, "Send a signed document, and get its job with the verdict"))
	verify.Description = "Waits a minute by default. If the job is still open then, its state says so."
	handle(s, verify, func(ctx context.Context, c *caller, in *direct) (*reply[tasks.Result], error) {
		result, err := s.runDirect(ctx, c, in, tasks.Verify)
		return &reply[tasks.Result]{result}, err
	})
}

// runDirect stores a request's document, submits a job for it and waits.
func (s *Server) runDirect(ctx context.Context, c *caller, in *direct, operation tasks.Operation) (result tasks.Result, err error) {
	tenant, err := c.as(in.Tenant)
	if err != nil {
		return result, err
	}
	ref, err := c.uploadLocation(tenant, in.Name, "")
	if err != nil {
		return result, err
	}
	seal, err := in.seal()
	if err != nil {
		return result, err
	}
	job, err := c.job(Work{Operation: string(operation), Options: in.Options, Seal: seal}, tasks.Job{Source: ref.String()})
	if err != nil {
		return result, err
	}
	job.Overwrite = false // the upload's name is new, and so is the output's
	digest, err := s.receive(ctx, c, &in.Upload, ref, "")
	if err != nil {
		return result, err
	}
	request := []any{operation, in.Name, in.Options, digest}
	if seal != nil {
		request = append(request, seal)
	}
	// A refusal or a repeated Idempotency-Key leaves the upload without a job. After an outage of
	// Redis the job may exist, so its upload stays.
	used := false
	id, err := s.accept(ctx, c, tenant, in.Webhook, in.Idempotent, request, func() (string, error) {
		id, err := s.submitJob(ctx, c, job)
		used = id != "" || fault.CodeOf(err) == fault.QueueUnavailable
		return id, err
	})
	if !used {
		_ = s.store.Delete(ctx, ref)
	}
	if err != nil {
		return result, err
	}
	in.response.Header().Set("Location", "/v1/jobs/"+id)
	return s.await(ctx, c, id, in.Waiting, directWait)
}

func (s *Server) signDirect(ctx context.Context, c *caller, in *direct) (*huma.StreamResponse, error) {
	result, err := s.runDirect(ctx, c, in, tasks.Sign)
	if err != nil {
		return nil, err
	}
	if result.State == tasks.Succeeded {
		return s.sendOutput(ctx, result)
	} else if result.State.Ended() {
		failure := *cmp.Or(result.Error, fault.New(fault.Cancelled, "the job was cancelled"))
		failure.Message = strings.ReplaceAll(failure.Message, result.Source, in.Name)
		p := problem(http.StatusUnprocessableEntity, &failure)
		p.Job = result.ID
		return nil, p
	}
	return &huma.StreamResponse{Body: func(response huma.Context) {
		response.SetHeader("Content-Type", "application/json")
		response.SetStatus(http.StatusAccepted)
		_ = json.NewEncoder(response.BodyWriter()).Encode(Accepted{result.ID})
	}}, nil
}
