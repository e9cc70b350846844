package api

import (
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

// Uploaded is a document's place in the store.
type Uploaded struct {
	Source string `json:"source" doc:"Use it as a job's source or payload."`
	SHA256 string `json:"sha256,omitempty"`
	URL    string `json:"url,omitempty" doc:"PUT the document here within 15 minutes."`
}

func withDocument(op huma.Operation) huma.Operation {
	op.RequestBody = &huma.RequestBody{Required: true, Content: anyBytes()}
	return op
}

func (s *Server) routeUploads() {
	upload := withDocument(route(http.MethodPost, "/v1/uploads", "upload", config.ScopeSubmit, "Store a document for later jobs"))
	upload.DefaultStatus = http.StatusCreated
	handle(s, upload, func(ctx context.Context, c *caller, in *Upload) (*reply[Uploaded], error) {
		ref, err := c.uploadPlace(c.tenant, in.Name)
		if err != nil {
			return nil, err
		}
		digest, err := s.receive(ctx, c, in, ref)
		return &reply[Uploaded]{Uploaded{Source: ref.String(), SHA256: digest}}, err
	})
	presign := route(http.MethodPost, "/v1/uploads/presigned", "presignUpload", config.ScopeSubmit, "Get an address for sending a document straight to the store")
	handle(s, presign, func(ctx context.Context, c *caller, in *Named) (*reply[Uploaded], error) {
		ref, err := c.uploadPlace(c.tenant, in.Name)
		if err != nil {
			return nil, err
		}
		url, err := store.PresignPut(ctx, s.store, ref, presignedFor)
		return &reply[Uploaded]{Uploaded{Source: ref.String(), URL: url}}, err
	})
}

func (c *caller) uploadPlace(tenant, name string) (store.Ref, error) {
	staging, err := c.config.StagingFolder(tenant)
	if err != nil {
		return staging, err
	}
	if name == "" || len(name) > 200 || !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return r == '/' || r == '\\' || unicode.IsControl(r) }) {
		return staging, fault.New(fault.InvalidRequest, "name must be a plain file name of at most 200 bytes")
	}
	ref := staging.Join("uploads/" + strings.ToLower(rand.Text()) + "/" + name)
	return ref, c.config.MayWrite(tenant, ref)
}

// receive streams a request's body to the store, and returns its SHA-256.
func (s *Server) receive(ctx context.Context, c *caller, u *Upload, ref store.Ref) (string, error) {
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
	if _, large := errors.AsType[*http.MaxBytesError](err); large {
		return "", tooLarge
	} else if err != nil {
		return "", err
	} else if size == 0 {
		return "", fault.New(fault.EmptyDocument, "the request has no body").WithHint("send the document's bytes, as curl does with --data-binary @FILE")
	}
	if err := object.Commit(); err != nil && fault.CodeOf(err) != fault.DestinationExists { // the name is ours alone
		return "", err
	}
	return hex.EncodeToString(digest.Sum(nil)), nil
}
