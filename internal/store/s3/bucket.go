package s3

import (
	"cmp"
	"context"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// defaultRegion is where a bucket is looked for first, if no region is set.
const defaultRegion = "us-east-1"

// bucket is a bucket that exists, with a client for its region and what is known of its habits.
type bucket struct {
	*service
	core           *minio.Core
	region         string
	checkThenWrite bool

	basics           cached[basics]
	ifMatch          cached[condition]
	multipartCreate  cached[bool]
	multipartReplace cached[bool]
}

func (s *Store) serviceOf(bucket string) *service { return cmp.Or(s.services[bucket], s.services[""]) }

// bucket returns the bucket of a ref. The first call for each costs a request.
func (s *Store) bucket(ctx context.Context, ref store.Ref) (*bucket, error) {
	known, ok := s.buckets.Load(ref.Bucket)
	if !ok {
		known, _ = s.buckets.LoadOrStore(ref.Bucket, new(cached[*bucket]))
	}
	b, err := known.(*cached[*bucket]).get(ctx, ref, func(ctx context.Context) (*bucket, bool, error) {
		b, err := s.findBucket(ctx, ref)
		return b, true, err
	})
	if err != nil && fault.CodeOf(err).Class() == fault.Permanent {
		s.buckets.Delete(ref.Bucket) // or each mistyped name would stay in memory
	}
	return b, err
}

// findBucket asks whether a bucket exists, which the answer to a HEAD of an object does not say.
// A service that has the bucket in another region names that in its refusal.
func (s *Store) findBucket(ctx context.Context, ref store.Ref) (*bucket, error) {
	if err := s3utils.CheckValidBucketName(ref.Bucket); err != nil {
		return nil, fault.New(fault.InvalidRequest, "%s: %w", ref, err).WithHint("check the bucket's name")
	}
	b := &bucket{service: s.serviceOf(ref.Bucket), checkThenWrite: s.config.ChecksThenWrites(ref.Bucket)}
	core, err := b.connect(b.options.Region)
	if err != nil {
		return nil, err
	}
	b.core, b.region = core, b.options.Region
	err = b.head(ctx, ref)
	answer := minio.ToErrorResponse(err)
	if answer.Region != "" && answer.Region != b.options.Region {
		b.region = answer.Region
		b.core, err = b.connect(b.region)
		if err != nil {
			return nil, err
		}
		err = b.head(ctx, ref)
		answer = minio.ToErrorResponse(err)
	}
	err = explain(ctx, ref, err)
	// A policy may allow the objects and not the bucket. Any real refusal comes again, with its reason.
	if code := fault.CodeOf(err); answer.StatusCode != 0 && (code == fault.AccessDenied || code == fault.InvalidRequest) {
		return b, nil
	}
	return b, err
}

func (b *bucket) head(ctx context.Context, ref store.Ref) error {
	exists, err := b.core.BucketExists(ctx, ref.Bucket)
	if err == nil && !exists {
		return minio.ErrorResponse{Code: minio.NoSuchBucket}
	}
	return err
}

// Check implements [store.Store].
func (s *Store) Check(ctx context.Context, ref store.Ref) error {
	ref.Key = ""
	b, err := s.bucket(ctx, ref)
	if err != nil {
		return err
	}
	return explain(ctx, ref, b.head(ctx, ref))
}

// MakeBucket makes a bucket, unless the caller already has it.
func (s *Store) MakeBucket(ctx context.Context, name string) error {
	return s.makeBucket(ctx, name, minio.MakeBucketOptions{})
}

// MakeLockedBucket is MakeBucket with Object Lock, which CreateOptions.RetainUntil needs.
func (s *Store) MakeLockedBucket(ctx context.Context, name string) error {
	return s.makeBucket(ctx, name, minio.MakeBucketOptions{ObjectLocking: true})
}

func (s *Store) makeBucket(ctx context.Context, name string, opts minio.MakeBucketOptions) error {
	service := s.serviceOf(name)
	core, err := service.connect(service.options.Region)
	if err != nil {
		return err
	}
	err = core.MakeBucket(ctx, name, opts)
	code := minio.ToErrorResponse(err).Code
	// SeaweedFS gives the second answer for one's own bucket too.
	if code == minio.BucketAlreadyOwnedByYou || code == minio.BucketAlreadyExists && s.Check(ctx, store.Ref{Bucket: name}) == nil {
		return nil
	}
	return explain(ctx, store.Ref{Bucket: name}, err)
}
