package s3

import (
	"context"
	"crypto/sha256"
	"io"
	"iter"
	"path"
	"strings"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// Alterations implements [store.Versioned].
//
// Object Lock keeps a version from being removed, but not from being covered: a delete marker
// hides it, and a create-only write then succeeds as a second version.
func (s *Store) Alterations(ctx context.Context, prefix store.Ref) iter.Seq2[store.Alteration, error] {
	return func(yield func(store.Alteration, error) bool) {
		b, err := s.bucket(ctx, prefix)
		if err != nil {
			yield(store.Alteration{}, err)
			return
		}
		if b.neverVersioned(ctx, prefix) {
			return
		}
		for versions, err := range s.histories(ctx, prefix) {
			if err != nil {
				yield(store.Alteration{}, err)
				return
			}
			found := store.Alteration{Ref: store.Ref{Bucket: prefix.Bucket, Key: versions[0].Key}, Hidden: isHidden(versions)}
			altered := found.Hidden
			if !altered {
				altered, err = b.versionsDiffer(ctx, found.Ref, versions)
			}
			if (altered || err != nil) && (!yield(found, err) || err != nil) {
				return
			}
		}
	}
}

// neverVersioned reports whether the store says that a bucket has no versions, or knows of no such thing.
func (b *bucket) neverVersioned(ctx context.Context, ref store.Ref) bool {
	versioning, err := b.core.GetBucketVersioning(ctx, ref.Bucket)
	return err == nil && versioning.Status == "" || fault.CodeOf(explain(ctx, ref, err)) == fault.InvalidRequest
}

// histories yields the versions and delete markers of each key that has more than one. Each such key
// gets a listing of its own, because some stores put a page's delete markers apart from its versions.
func (s *Store) histories(ctx context.Context, prefix store.Ref) iter.Seq2[[]minio.ObjectInfo, error] {
	return func(yield func([]minio.ObjectInfo, error) bool) {
		seen := map[string]bool{}
		for info, err := range s.entries(ctx, prefix, minio.ListObjectsOptions{WithVersions: true}) {
			if err != nil {
				yield(nil, err)
				return
			}
			if info.IsLatest || seen[info.Key] || strings.HasPrefix(path.Base(info.Key), earlierProbePrefix) {
				continue
			}
			seen[info.Key] = true
			versions, err := s.history(ctx, store.Ref{Bucket: prefix.Bucket, Key: info.Key})
			if err != nil {
				yield(nil, err)
				return
			}
			if len(versions) > 1 && !yield(versions, nil) {
				return
			}
		}
	}
}

func (s *Store) history(ctx context.Context, ref store.Ref) ([]minio.ObjectInfo, error) {
	var versions []minio.ObjectInfo
	for info, err := range s.entries(ctx, ref, minio.ListObjectsOptions{WithVersions: true}) {
		if err != nil {
			return nil, err
		}
		if info.Key == ref.Key {
			versions = append(versions, info)
		}
	}
	return versions, nil
}

func isHidden(versions []minio.ObjectInfo) bool {
	for _, version := range versions {
		if version.IsLatest {
			return version.IsDeleteMarker
		}
	}
	return false
}

// versionsDiffer compares the versions' bytes, since a restore from a backup writes the same ones
// again. ETags would not do: they differ under encryption, and an MD5 can be made to collide.
func (b *bucket) versionsDiffer(ctx context.Context, ref store.Ref, versions []minio.ObjectInfo) (bool, error) {
	digests := map[string]bool{}
	for _, version := range versions {
		if version.IsDeleteMarker {
			continue
		}
		content, _, _, err := b.core.GetObject(ctx, ref.Bucket, ref.Key, minio.GetObjectOptions{VersionID: version.VersionID})
		if err != nil {
			return false, explain(ctx, ref, err)
		}
		digest := sha256.New()
		_, err = io.Copy(digest, content)
		content.Close()
		if err != nil {
			return false, explain(ctx, ref, err)
		}
		digests[string(digest.Sum(nil))] = true
		if len(digests) > 1 {
			return true, nil
		}
	}
	return false, nil
}
