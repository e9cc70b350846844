package api

import (
	"context"
	"io"
	"mime"
	"net/http"
	"path"
	"strconv"

	"github.com/danielgtaylor/huma/v2"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// Link is a presigned address.
type Link struct {
	URL string `json:"url" doc:"Needs no token, and lasts 15 minutes."`
}

// anyBytes describes a body as a file. Client generators skip an operation whose body has no schema,
// and know no wildcard, so this type stands for a document's own.
func anyBytes() map[string]*huma.MediaType {
	return map[string]*huma.MediaType{"application/octet-stream": {Schema: &huma.Schema{Type: huma.TypeString, Format: "binary"}}}
}

// fileOf describes an answer that is a file, under the media type of its own format.
func fileOf(description string) map[string]*huma.Response {
	content := anyBytes()
	content["*/*"] = content["application/octet-stream"]
	return map[string]*huma.Response{"200": {Description: description, Content: content}}
}

func answerOf(contentType string, schema *huma.Schema, description string) map[string]*huma.Response {
	return map[string]*huma.Response{"200": {Description: description, Content: map[string]*huma.MediaType{contentType: {Schema: schema}}}}
}

func asAttachment(response huma.Context, contentType, name string) {
	response.SetHeader("Content-Type", contentType)
	response.SetHeader("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
}

func (s *Server) routeOutputs() {
	artifact := route(http.MethodGet, "/v1/jobs/{id}/artifact", "getArtifact", config.ScopeRead, "Download a job's output")
	artifact.Responses = fileOf("The signed document, or its detached signature.")
	handle(s, artifact, func(ctx context.Context, c *caller, in *ByID) (*huma.StreamResponse, error) {
		result, err := s.findAnywhere(ctx, c, in.ID)
		if err != nil {
			return nil, err
		}
		return s.sendOutput(ctx, result)
	})
	handle(s, route(http.MethodGet, "/v1/jobs/{id}/artifact/presigned", "presignArtifact", config.ScopeRead, "Get an address for downloading it straight from the store"), s.presignOutput)
}

// openOutput opens a job's output, unless something else has taken its place.
func (s *Server) openOutput(ctx context.Context, result tasks.Result) (store.Reader, error) {
	ref, err := store.ParseRef(result.Output)
	if err != nil || result.State != tasks.Succeeded || ref.IsPrefix() {
		return nil, fault.New(fault.NoOutput, "the %s job is %s, and has no single output", result.Operation, result.State).WithHint("see GET /v1/jobs/%s", result.ID)
	}
	output, err := s.store.Open(ctx, ref, "")
	if err == nil && !isOutputOf(result, output.Object()) {
		_ = output.Close()
		return nil, fault.New(fault.NoOutput, "%s has been replaced since the job wrote it", ref)
	}
	return output, err
}

// isOutputOf goes by the version that the worker saw. An older result has none.
func isOutputOf(result tasks.Result, object store.Object) bool {
	if result.OutputVersion != "" {
		return object.ETag == result.OutputVersion
	}
	return object.Metadata[catalog.JobMetadata] == result.ID
}

func (s *Server) sendOutput(ctx context.Context, result tasks.Result) (*huma.StreamResponse, error) {
	output, err := s.openOutput(ctx, result)
	return &huma.StreamResponse{Body: func(response huma.Context) {
		defer output.Close()
		format, _ := catalog.Named(result.Format)
		asAttachment(response, format.ContentType, path.Base(result.Output))
		response.SetHeader("Content-Length", strconv.FormatInt(output.Size(), 10)) // so that a cut download shows
		_, _ = io.Copy(response.BodyWriter(), formats.Stream(output))
	}}, err
}

func (s *Server) presignOutput(ctx context.Context, c *caller, in *ByID) (*reply[Link], error) {
	result, err := s.findAnywhere(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	output, err := s.openOutput(ctx, result)
	if err != nil {
		return nil, err
	}
	defer output.Close()
	url, err := store.PresignGet(ctx, s.store, output.Object().Ref, presignedFor)
	return &reply[Link]{Link{url}}, err
}
