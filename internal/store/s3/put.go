package s3

import (
	"context"
	"maps"
	"strings"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// condition is how a write avoids replacing what it should not.
type condition int

const (
	unconditional condition = iota
	ifNoneMatch             // If-None-Match: *
	ifMatchQuoted           // If-Match: "etag", as RFC 9110 has it
	ifMatchBare             // If-Match: etag, as Ceph wants it
	lookFirst               // a HEAD, and then a write with no condition
)

// write is one object on its way to a bucket, with the way in which that bucket takes it.
type write struct {
	*bucket
	ref       store.Ref
	opts      store.CreateOptions
	tags      map[string]string
	basics    basics
	condition condition
}

// Put implements [store.Store], in one request.
func (s *Store) Put(ctx context.Context, ref store.Ref, data []byte, opts store.CreateOptions) error {
	w, err := s.prepare(ctx, ref, opts)
	if err != nil {
		return err
	}
	_, err = w.put(ctx, data)
	return err
}

// prepare finds out how an object can be written safely, or why it cannot.
func (s *Store) prepare(ctx context.Context, ref store.Ref, opts store.CreateOptions) (*write, error) {
	if err := checkObject(ref); err != nil {
		return nil, err
	}
	b, err := s.bucket(ctx, ref)
	if err != nil {
		return nil, err
	}
	w := &write{bucket: b, ref: ref, opts: opts}
	if err := w.chooseCondition(ctx); err != nil {
		return nil, err
	}
	if opts.Inherit != nil {
		err = s.inherit(ctx, w, *opts.Inherit)
	}
	return w, err
}

// inherit gives a write the tags and metadata of its source, except what Signmill put there.
func (s *Store) inherit(ctx context.Context, w *write, source store.Object) (err error) {
	if s.config.CopyMetadata {
		metadata := map[string]string{}
		for name, value := range source.Metadata {
			if !strings.HasPrefix(name, "signmill-") {
				metadata[name] = value
			}
		}
		maps.Copy(metadata, w.opts.Metadata)
		w.opts.Metadata = metadata
	}
	if s.config.CopyTags {
		w.tags, err = s.tagsOf(ctx, source.Ref)
	}
	return err
}

func (s *Store) tagsOf(ctx context.Context, ref store.Ref) (map[string]string, error) {
	b, err := s.bucket(ctx, ref)
	if err != nil {
		return nil, err
	}
	tags, err := b.core.GetObjectTagging(ctx, ref.Bucket, ref.Key, minio.GetObjectTaggingOptions{})
	if minio.ToErrorResponse(err).Code == minio.NotImplemented { // a store without tags has none to pass on
		return nil, nil
	}
	if err != nil {
		return nil, explain(ctx, ref, err)
	}
	return tags.ToMap(), nil
}

func (w *write) locks() bool { return !w.opts.RetainUntil.IsZero() }

// needsMD5 reports whether a body needs Content-MD5. Object Lock insists on it.
func (w *write) needsMD5() bool { return !w.basics.checksCRC || w.locks() }

// headers returns what describes the object. minio-go's UserMetadata also takes x-amz headers.
func (w *write) headers() minio.PutObjectOptions {
	opts := minio.PutObjectOptions{
		ContentType: w.opts.ContentType, UserMetadata: map[string]string{}, UserTags: w.tags,
		ServerSideEncryption: w.encryption, DisableContentSha256: true,
	}
	for name, value := range w.opts.Metadata {
		opts.UserMetadata["X-Amz-Meta-"+name] = value // or minio-go would take "expires" for the HTTP header
	}
	if w.locks() {
		opts.Mode, opts.RetainUntilDate = minio.Compliance, w.opts.RetainUntil
	}
	return opts
}

// put publishes an object that is in memory.
func (w *write) put(ctx context.Context, data []byte) (etag string, err error) {
	content, release := w.newBody(data, w.basics.checksCRC, w.needsMD5())
	defer release()
	return w.publish(ctx, func() (minio.UploadInfo, error) { return w.send(ctx, content) })
}

// send makes one PUT.
func (w *write) send(ctx context.Context, content body) (minio.UploadInfo, error) {
	opts := w.headers()
	if content.crc32c != "" {
		opts.UserMetadata[crcHeader] = content.crc32c
	}
	ctx = w.addCondition(ctx, &opts)
	return w.core.PutObject(ctx, w.ref.Bucket, w.ref.Key, content, content.size, content.md5, content.sha256, opts)
}

// complete makes the request that ends a multipart upload.
func (w *write) complete(ctx context.Context, uploadID string, parts []minio.CompletePart) (minio.UploadInfo, error) {
	var opts minio.PutObjectOptions
	ctx = w.addCondition(ctx, &opts)
	return w.core.CompleteMultipartUpload(ctx, w.ref.Bucket, w.ref.Key, uploadID, parts, opts)
}

// addCondition adds the write's condition to a request, which must use the context that it returns.
func (w *write) addCondition(ctx context.Context, opts *minio.PutObjectOptions) context.Context {
	switch w.condition {
	case ifNoneMatch:
		opts.SetMatchETagExcept("*")
	case ifMatchQuoted:
		opts.SetMatchETag(w.opts.Replace)
	case ifMatchBare:
		return context.WithValue(ctx, bareIfMatch{}, w.opts.Replace)
	}
	return ctx
}

// publish makes the request that makes the object appear, and explains its failure.
func (w *write) publish(ctx context.Context, request func() (minio.UploadInfo, error)) (etag string, err error) {
	if w.condition == lookFirst {
		there, err := w.stat(ctx, w.ref)
		if err != nil && fault.CodeOf(err) != fault.SourceNotFound {
			return "", err
		}
		if found := err == nil; found != (w.opts.Replace != "") || there.ETag != w.opts.Replace {
			return "", store.Exists(w.ref)
		}
	}
	stored, err := request()
	if err == nil {
		w.noticeVersioning(stored)
		return stored.ETag, nil
	}
	err = explain(ctx, w.ref, err)
	switch code := fault.CodeOf(err); {
	case code == fault.InvalidRequest && w.locks():
		return "", fault.From(err).WithHint("retention needs a bucket that has Object Lock enabled")
	case w.condition == unconditional:
	case code == fault.SourceChanged, code == fault.SourceNotFound && w.opts.Replace != "":
		return "", store.Exists(w.ref)
	case code == fault.StoreUnavailable:
		// A store may refuse by hanging up on the body. And if the completion of an upload went
		// unanswered, the store no longer knows the upload when it is asked again.
		if there, err := w.stat(ctx, w.ref); err == nil && there.ETag != w.opts.Replace {
			return "", store.Exists(w.ref)
		}
	}
	return "", err
}
