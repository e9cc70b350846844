package s3

import (
	"context"
	"crypto/rand"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// MakeBucket makes a bucket, unless the caller already has it.
func (s *Store) MakeBucket(ctx context.Context, name string) error {
	return s.makeBucket(ctx, name, minio.MakeBucketOptions{})
}

// MakeLockedBucket is MakeBucket with Object Lock, which CreateOptions.RetainUntil needs.
func (s *Store) MakeLockedBucket(ctx context.Context, name string) error {
	return s.makeBucket(ctx, name, minio.MakeBucketOptions{ObjectLocking: true})
}

func (s *Store) makeBucket(ctx context.Context, name string, opts minio.MakeBucketOptions) error {
	err := s.core.MakeBucket(ctx, name, opts)
	if minio.ToErrorResponse(err).Code == minio.BucketAlreadyOwnedByYou {
		return nil
	}
	return explain(ctx, store.Ref{Bucket: name}, err)
}

// Check reports whether the bucket exists and the credentials reach it.
func (s *Store) Check(ctx context.Context, ref store.Ref) error {
	name := ref.Bucket
	exists, err := s.core.BucketExists(ctx, name)
	if err == nil && !exists {
		err = minio.ErrorResponse{Code: minio.NoSuchBucket}
	}
	return explain(ctx, store.Ref{Bucket: name}, err)
}

// Probe fails with fault.InvalidConfig if the store lets a create-only write replace
// an object. It writes one small object under prefix, and deletes it if it may.
func (s *Store) Probe(ctx context.Context, prefix store.Ref) error {
	ref := prefix.Join(".probe-" + rand.Text())
	defer s.Delete(ctx, ref) //nolint:errcheck // an audit bucket rightly forbids deletion
	for attempt := range 2 {
		switch err := s.Put(ctx, ref, []byte{'0' + byte(attempt)}, store.CreateOptions{}); {
		case fault.CodeOf(err) == fault.DestinationExists && attempt == 1:
			return nil
		case err != nil && fault.CodeOf(err) != fault.DestinationExists:
			return err
		}
	}
	return fault.New(fault.InvalidConfig, "%s: the store ignores If-None-Match, so it lets one writer replace another's object", prefix).
		WithHint("use a store with conditional writes, and check that no proxy drops the header")
}

// AbortUploads discards the unfinished multipart uploads to a key, or under a prefix, and says how
// many there were. Only a crash leaves any.
func (s *Store) AbortUploads(ctx context.Context, ref store.Ref) (int, error) {
	return s.abortUploads(ctx, ref, func(u minio.ObjectMultipartInfo) bool { return ref.IsPrefix() || u.Key == ref.Key })
}

func (s *Store) abortUploads(ctx context.Context, prefix store.Ref, stale func(minio.ObjectMultipartInfo) bool) (int, error) {
	// Some stores lose their place in a listing whose marker is aborted, so list first.
	var uploads []minio.ObjectMultipartInfo
	for page := (minio.ListMultipartUploadsResult{IsTruncated: true}); page.IsTruncated; {
		var err error
		page, err = s.core.ListMultipartUploads(ctx, prefix.Bucket, prefix.Key, page.NextKeyMarker, page.NextUploadIDMarker, "", 1000)
		if err != nil {
			return 0, explain(ctx, prefix, err)
		}
		uploads = append(uploads, page.Uploads...)
	}
	aborted := 0
	for _, upload := range uploads {
		if !stale(upload) {
			continue
		}
		err := s.core.AbortMultipartUpload(ctx, prefix.Bucket, upload.Key, upload.UploadID)
		if err != nil && minio.ToErrorResponse(err).Code != minio.NoSuchUpload {
			return aborted, explain(ctx, prefix, err)
		}
		aborted++
	}
	return aborted, nil
}
