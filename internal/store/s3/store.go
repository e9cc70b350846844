// Package s3 reads and writes S3 objects, with the guarantees that a job needs.
//
// Start with [New]. [Store.Open] pins a source to one version, and [Store.Create] publishes an
// output whole or not at all, and never over another unless told. Errors carry a fault.Code.
//
// The package drives minio-go's Core client, because the high-level calls drop If-None-Match
// from multipart uploads, allocate 528 MiB for a stream of unknown size, take a cut source
// for a finished one, and spend a request on every ReadAt.
package s3

import (
	"context"
	"iter"
	"strings"
	"sync"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// Store is a connection to one S3 service. It is safe for concurrent use.
type Store struct {
	core         *minio.Core
	signPayloads bool     // neither TLS nor loopback protects a request's body
	buckets      sync.Map // the names of buckets known to exist
	buffers      store.Buffers
	distance     *distanceMeter
}

func describe(ref store.Ref, info *minio.ObjectInfo) store.Object {
	object := store.Object{Ref: ref, Size: info.Size, ETag: info.ETag, Modified: info.LastModified}
	if len(info.UserMetadata) > 0 {
		object.Metadata = make(map[string]string, len(info.UserMetadata))
		for name, value := range info.UserMetadata {
			object.Metadata[strings.ToLower(name)] = value
		}
	}
	return object
}

// Stat describes an object, or fails with fault.SourceNotFound.
func (s *Store) Stat(ctx context.Context, ref store.Ref) (store.Object, error) {
	info, err := s.core.StatObject(ctx, ref.Bucket, ref.Key, minio.StatObjectOptions{})
	if err == nil {
		return describe(ref, &info), nil
	}
	err = explain(ctx, ref, err)
	// The answer to HEAD has no body to say whether it is the key or the bucket that is missing.
	if _, known := s.buckets.Load(ref.Bucket); !known && fault.CodeOf(err) == fault.SourceNotFound {
		if err := s.Check(ctx, ref); fault.CodeOf(err) == fault.BucketNotFound {
			return store.Object{}, err
		}
		s.buckets.Store(ref.Bucket, true)
	}
	return store.Object{}, err
}

// List yields, in the order of their keys, the objects whose keys start with prefix.Key and
// sort after the key after. It leaves out the empty objects that consoles make to stand for
// folders. An error is the last thing that it yields.
func (s *Store) List(ctx context.Context, prefix store.Ref, after string) iter.Seq2[store.Object, error] {
	return s.ListBy(ctx, prefix, after, 1000)
}

// ListBy is List with a chosen number of keys to a request, for callers that need only a few.
func (s *Store) ListBy(ctx context.Context, prefix store.Ref, after string, page int) iter.Seq2[store.Object, error] {
	return func(yield func(store.Object, error) bool) {
		opts := minio.ListObjectsOptions{Prefix: prefix.Key, StartAfter: after, Recursive: true, MaxKeys: page, FetchOwner: new(false)}
		for info := range s.core.ListObjectsIter(ctx, prefix.Bucket, opts) {
			if info.Err != nil {
				yield(store.Object{}, explain(ctx, prefix, info.Err))
				return
			}
			if folder := info.Size == 0 && strings.HasSuffix(info.Key, "/"); folder {
				continue
			}
			if !yield(describe(store.Ref{Bucket: prefix.Bucket, Key: info.Key}, &info), nil) {
				return
			}
		}
		// minio-go ends a cancelled listing as if it were complete.
		if err := ctx.Err(); err != nil {
			yield(store.Object{}, explain(ctx, prefix, err))
		}
	}
}

// Delete removes an object. One that does not exist is no error.
func (s *Store) Delete(ctx context.Context, ref store.Ref) error {
	return explain(ctx, ref, s.core.RemoveObject(ctx, ref.Bucket, ref.Key, minio.RemoveObjectOptions{}))
}

// PresignGet returns a URL from which anyone can download the object for a while.
func (s *Store) PresignGet(ctx context.Context, ref store.Ref, valid time.Duration) (string, error) {
	return s.presign(ctx, "GET", ref, valid)
}

// PresignPut returns a URL to which anyone can upload the object for a while.
func (s *Store) PresignPut(ctx context.Context, ref store.Ref, valid time.Duration) (string, error) {
	return s.presign(ctx, "PUT", ref, valid)
}

func (s *Store) presign(ctx context.Context, method string, ref store.Ref, valid time.Duration) (string, error) {
	u, err := s.core.Presign(ctx, method, ref.Bucket, ref.Key, valid, nil)
	if err != nil {
		return "", explain(ctx, ref, err)
	}
	return u.String(), nil
}
