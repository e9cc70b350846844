package s3

import (
	"context"
	"crypto/tls"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// explain gives an error of minio-go its code and way out. It returns nil for nil.
//
// No answer, or one that says "not now", is an outage, for which jobs wait. So is the end of ctx,
// which must not be taken for a fault of the document being read. An answer that cannot be
// understood is not: it may be about one odd object, and waiting for that would never end.
func explain(ctx context.Context, ref store.Ref, err error) error {
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		return fault.New(fault.StoreUnavailable, "%s: %w", ref, ctx.Err())
	}
	if _, coded := errors.AsType[*fault.Error](err); coded {
		return fmt.Errorf("%s: %w", ref, err)
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return fault.New(fault.StoreUnavailable, "%s: %w", ref, err).WithHint("if the store has a private CA, name its certificate in ca_file")
	}
	if network, ok := errors.AsType[*net.OpError](err); ok {
		err = network // without the URL, which repeats ref
	}
	answer, _ := errors.AsType[minio.ErrorResponse](err)
	switch answer.Code {
	case minio.NoSuchKey:
		return fault.New(fault.SourceNotFound, "%s: no such object", ref).WithHint("check the key: case matters, and a prefix ends with a slash")
	case minio.NoSuchBucket:
		return fault.New(fault.BucketNotFound, "%s: bucket %q does not exist", ref, ref.Bucket).WithHint("create the bucket, or check its name and the S3 endpoint")
	case minio.PreconditionFailed:
		return store.Changed(ref)
	case "InvalidObjectState":
		return fault.New(fault.AccessDenied, "%s: the object is in cold storage", ref).WithHint("restore it, and retry")
	case "ExistingObjectIsDirectory", "ObjectParentIsFile", "XMinioParentIsObject":
		return fault.New(fault.InvalidRequest, "%s: %w", ref, err).WithHint("this store cannot give a file and a folder one name; choose another destination")
	case minio.BucketAlreadyExists:
		return fault.New(fault.AccessDenied, "%s: the bucket belongs to someone else", ref).WithHint("choose another name")
	case "RequestTimeTooSkewed":
		return fault.New(fault.StoreUnavailable, "%s: %w", ref, err).WithHint("set this machine's clock")
	case "PermanentRedirect", minio.AuthorizationHeaderMalformed, minio.InvalidRegion, "301 Moved Permanently":
		return fault.New(fault.InvalidConfig, "%s: %w", ref, err).WithHint("set the S3 region to the bucket's")
	case minio.EntityTooLarge:
		return fault.New(fault.TooLarge, "%s: %w", ref, err)
	}
	if isPassingRefusal(answer) {
		return unavailable(ref, err)
	}
	switch answer.StatusCode {
	case http.StatusUnauthorized, http.StatusForbidden:
		return fault.New(fault.AccessDenied, "%s: %w", ref, err).WithHint("check the S3 credentials, and what the bucket's policy allows them")
	case http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusNotImplemented:
		return fault.New(fault.InvalidRequest, "%s: the store refused the request: %w", ref, err)
	case http.StatusRequestTimeout, http.StatusConflict, http.StatusTooManyRequests:
		return unavailable(ref, err)
	}
	// Some requests answer 200 at once, and report a failure in the body.
	failedLate := answer.StatusCode == http.StatusOK || answer.StatusCode == 0 && answer.Code != "" && answer.Key == ""
	if answer.StatusCode >= http.StatusInternalServerError || failedLate || isCutOff(err) {
		return unavailable(ref, err)
	}
	return notUnderstood(ref, err)
}

// isPassingRefusal reports whether a request may succeed if it is made again, although it was
// refused with a status that usually means a wrong request.
func isPassingRefusal(answer minio.ErrorResponse) bool {
	switch answer.Code {
	case "RequestTimeout", "ExpiredToken", "QuotaExceeded", "KMS.ThrottlingException", "SlowDown",
		"BadDigest", "IncompleteBody", "XAmzContentSHA256Mismatch", "XAmzContentChecksumMismatch", // damaged on its way
		minio.NoSuchUpload, "InvalidPart": // another attempt has aborted the upload
		return true
	}
	return false
}

// isCutOff reports whether a request got no answer, or only a part of one.
func isCutOff(err error) bool {
	if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
		return syntax.Msg == "unexpected EOF"
	}
	if strings.Contains(err.Error(), "malformed MIME header") { // as from odd bytes in an object's metadata
		return false
	}
	_, network := errors.AsType[net.Error](err)
	return network || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

func notUnderstood(ref store.Ref, err error) error {
	return fault.New(fault.BadStoreAnswer, "%s: the store's answer cannot be understood: %w", ref, err).
		WithHint("if it is one object, write that again; if it is all of them, check the endpoint and any proxy")
}

func unavailable(ref store.Ref, err error) error {
	return fault.New(fault.StoreUnavailable, "%s: the store is not answering properly: %w", ref, err).
		WithHint("check that the S3 endpoint is right and the service is up")
}

// checkObject refuses what cannot name an object. minio-go's own refusal has no code, and
// would pass for an outage.
func checkObject(r store.Ref) error {
	if err := s3utils.CheckValidObjectName(r.Key); err != nil {
		return fault.New(fault.InvalidRequest, "%s: %w", r, err).WithHint("a key is UTF-8, of 1 to %d bytes", store.MaxKeyBytes)
	}
	return nil
}
