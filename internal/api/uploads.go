package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"mime"
	"net/http"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
)

const (
	uploadSilence = 30 * time.Second
	presignedFor  = 15 * time.Minute
)

// Named holds a document's file name.
type Named struct {
	Name string `query:"name" default:"document" maxLength:"200" pattern:"^[^/\\\\\\x00-\\x1f\\x7f-\\x9f]*$" patternDescription:"a plain file name" doc:"The file's name, which its output and a detached signature take."`
}

// Upload is a request whose body is a document. huma leaves the body unread, to be streamed.
type Upload struct {
	Named
	request  *http.Request
	response http.ResponseWriter
}

// Resolve is called by huma before the handler.
func (u *Upload) Resolve(ctx huma.Context) []error {
	u.request, u.response = humago.Unwrap(ctx)
	return nil
}

// Read gives up on a sender that has stalled, however long the whole upload may take.
func (u *Upload) Read(p []byte) (int, error) {
	controller := http.NewResponseController(u.response)
	_ = controller.SetReadDeadline(time.Now().Add(uploadSilence))
	n, err := u.request.Body.Read(p)
	if errors.Is(err, io.EOF) {
		_ = controller.SetReadDeadline(time.Time{})
	} else if _, large := errors.AsType[*http.MaxBytesError](err); err != nil && !large {
		err = fault.New(fault.InvalidRequest, "the upload was cut short: %v", err).WithHint("send it again")
	}
	return n, err
}

// Uploaded is a document's location in the store.
type Uploaded struct {
	Source string `json:"source" doc:"Use it as a job's source or payload."`
	SHA256 string `json:"sha256,omitempty"`
	URL    string `json:"url,omitempty" doc:"PUT the document here within 15 minutes."`
}

func withDocument(op huma.Operation) huma.Operation {
	op.RequestBody = &huma.RequestBody{Required: true, Content: anyBytes()}
	op.RequestBody.Content["application/octet-stream"].Schema.MinLength = new(1)
	return op
}

// ForTenant names the tenant whose jobs are to read an upload.
type ForTenant struct {
	Tenant string `query:"tenant" maxLength:"64" doc:"For an operator's token only."`
}

func (s *Server) routeUploads() {
	upload := withDocument(route(http.MethodPost, "/v1/uploads", "upload", config.ScopeSubmit, "Store a document for later jobs"))
	upload.DefaultStatus = http.StatusCreated
	handle(s, upload, s.upload)
	presign := route(http.MethodPost, "/v1/uploads/presigned", "presignUpload", config.ScopeSubmit, "Get an address for sending a document straight to the store")
	handle(s, presign, func(ctx context.Context, c *caller, in *struct {
		Named
		ForTenant
	}) (*reply[Uploaded], error) {
		ref, err := c.uploadLocation(in.Tenant, in.Name, "")
		if err != nil {
			return nil, err
		}
		url, err := store.PresignPut(ctx, s.store, ref, presignedFor)
		return &reply[Uploaded]{Uploaded{Source: ref.String(), URL: url}}, err
	})
}

func (s *Server) upload(ctx context.Context, c *caller, in *struct {
	Upload
	ForTenant
	SHA256 string `query:"sha256" pattern:"^[0-9a-fA-F]{64}$" doc:"The body's digest. With it, the same name and bytes get the same source, and so the same jobs."`
}) (*reply[Uploaded], error) {
	expected := strings.ToLower(in.SHA256)
	ref, err := c.uploadLocation(in.Tenant, in.Name, expected)
	if err != nil {
		return nil, err
	}
	digest, err := s.receive(ctx, c, &in.Upload, ref, expected)
	return &reply[Uploaded]{Uploaded{Source: ref.String(), SHA256: digest}}, err
}

// uploadLocation returns a location in the staging prefix: a new one, or the one of a digest.
func (c *caller) uploadLocation(tenant, name, digest string) (store.Ref, error) {
	tenant, err := c.as(tenant)
	if err != nil {
		return store.Ref{}, err
	}
	staging, err := c.config.StagingFolder(tenant)
	if err != nil {
		return staging, err
	}
	if name == "" || len(name) > 200 || !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return r == '/' || r == '\\' || unicode.IsControl(r) }) {
		return staging, fault.New(fault.InvalidRequest, "name must be a plain file name of at most 200 bytes")
	}
	ref := staging.Join("uploads/" + cmp.Or(digest, strings.ToLower(rand.Text())) + "/" + name)
	return ref, c.config.MayWrite(tenant, ref)
}

// receive streams a request's body to the store, and returns its SHA-256. If one is expected, the
// body must have it, and so must what may be in the store already.
func (s *Server) receive(ctx context.Context, c *caller, u *Upload, ref store.Ref, expected string) (string, error) {
	if kind, _, _ := mime.ParseMediaType(u.request.Header.Get("Content-Type")); strings.HasPrefix(kind, "multipart/") {
		return "", problem(http.StatusUnsupportedMediaType, fault.New(fault.InvalidRequest, "the body is a form, which would be signed with its wrapping").
			WithHint("send the file's bytes alone, as curl does with --data-binary @FILE"))
	}
	limit := c.config.API.MaxUploadMiB << 20
	tooLarge := problem(http.StatusRequestEntityTooLarge, fault.New(fault.TooLarge, "an upload may have %d MiB", limit>>20).WithHint("use a presigned address"))
	if u.request.ContentLength > limit {
		return "", tooLarge
	}
	u.request.Body = http.MaxBytesReader(u.response, u.request.Body, limit)
	object, digest := s.store.Create(ctx, ref, store.CreateOptions{SizeHint: max(0, u.request.ContentLength)}), sha256.New()
	defer object.Abort()
	size, err := io.Copy(io.MultiWriter(object, digest), u)
	_, large := errors.AsType[*http.MaxBytesError](err)
	received := hex.EncodeToString(digest.Sum(nil))
	switch {
	case large:
		return "", tooLarge
	case err != nil:
		return "", err
	case size == 0:
		return "", fault.New(fault.EmptyDocument, "the request has no body").WithHint("send the document's bytes, as curl does with --data-binary @FILE")
	case expected != "" && received != expected:
		return "", problem(http.StatusConflict, fault.New(fault.SourceChanged, "the body's SHA-256 is %s, and not the one given", received).
			WithHint("send the file again once nothing writes to it"))
	}
	err = object.Commit()
	if fault.CodeOf(err) == fault.DestinationExists {
		err = s.checkStored(ctx, ref, received)
	}
	return received, err
}

// checkStored refuses an object that lies where an upload belongs, and has other bytes.
func (s *Server) checkStored(ctx context.Context, ref store.Ref, expected string) error {
	stored, err := s.store.Open(ctx, ref, "")
	if err != nil {
		return err
	}
	defer stored.Close()
	digest := sha256.New()
	if _, err := io.Copy(digest, formats.Stream(stored)); err != nil {
		return err
	}
	if hex.EncodeToString(digest.Sum(nil)) != expected {
		return problem(http.StatusConflict, fault.New(fault.DestinationExists, "%s holds another document", ref).WithHint("find out who else writes to the staging prefix"))
	}
	return nil
}
