package s3

import (
	"context"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
)

// cleanupTimeout bounds the requests that go on after their context has ended.
const cleanupTimeout = 15 * time.Second

// beginUpload opens a multipart upload, whose parts have a CRC or else an MD5.
func (w *write) beginUpload(ctx context.Context, withCRC bool) (id string, err error) {
	// Cancelling this request could open an upload whose id nobody learns.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	var requests atomic.Int32
	counted := httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaders: func() { requests.Add(1) }})
	opts := w.headers()
	if withCRC {
		opts.UserMetadata["X-Amz-Checksum-Algorithm"] = "CRC32C"
	}
	id, err = w.core.NewMultipartUpload(counted, w.ref.Bucket, w.ref.Key, opts)
	if requests.Load() > 1 {
		// So could a request that seemed to fail and was repeated. If this also ends the upload of
		// another writer of this key, that one starts again.
		_, _ = w.abortUploads(ctx, w.ref, func(u minio.ObjectMultipartInfo) bool { return u.Key == w.ref.Key && u.UploadID != id })
	}
	return id, explain(ctx, w.ref, err)
}

// sendPart uploads one part, and fills in what its upload's completion needs.
func (w *write) sendPart(ctx context.Context, uploadID string, part *minio.CompletePart, data []byte, withCRC bool) error {
	content, release := w.newBody(data, withCRC, !withCRC || w.locks())
	defer release()
	opts := minio.PutObjectPartOptions{Md5Base64: content.md5, Sha256Hex: content.sha256, DisableContentSha256: true}
	if withCRC {
		opts.CustomHeader = http.Header{crcHeader: {content.crc32c}}
	}
	sent, err := w.core.PutObjectPart(ctx, w.ref.Bucket, w.ref.Key, uploadID, part.PartNumber, content, content.size, opts)
	part.ETag, part.ChecksumCRC32C = sent.ETag, content.crc32c
	return err
}

// abortUpload discards an upload, even if ctx has ended. If the store is down, the upload stays
// for [Store.AbortUploads] to find.
func (w *write) abortUpload(ctx context.Context, id string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	_ = w.core.AbortMultipartUpload(ctx, w.ref.Bucket, w.ref.Key, id)
}
