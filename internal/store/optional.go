package store

import (
	"context"
	"iter"
	"time"

	"github.com/signmill/signmill/fault"
)

// Presigner is a [Store] that clients can reach on their own, with a URL that it has signed.
type Presigner interface {
	// PresignGet returns a URL from which anyone can download the object for a while.
	PresignGet(ctx context.Context, ref Ref, valid time.Duration) (string, error)

	// PresignPut returns a URL to which anyone can upload the object for a while.
	PresignPut(ctx context.Context, ref Ref, valid time.Duration) (string, error)
}

// UploadCleaner is a [Store] in which a crash can leave unfinished writes behind.
type UploadCleaner interface {
	// AbortUploads discards the unfinished writes to a key, or under a prefix, and counts them.
	AbortUploads(ctx context.Context, ref Ref) (int, error)
}

// Versioned is a [Store] that can keep earlier versions of its objects.
type Versioned interface {
	// Alterations yields the objects under a prefix that were deleted or replaced, and whose
	// first version the store still has. An error is the last thing that it yields.
	Alterations(ctx context.Context, prefix Ref) iter.Seq2[Alteration, error]
}

// Alteration is an object that is not what it was first written as.
type Alteration struct {
	Ref    Ref
	Hidden bool // by a delete marker; otherwise it has versions that differ
}

func (a Alteration) String() string {
	if a.Hidden {
		return a.Ref.String() + " is hidden by a delete marker"
	}
	return a.Ref.String() + " has a second version that differs from the first"
}

// Alterations calls that method of a [Versioned] store. Any other store knows of none.
func Alterations(ctx context.Context, s Store, prefix Ref) iter.Seq2[Alteration, error] {
	versioned, ok := s.(Versioned)
	if !ok {
		return func(func(Alteration, error) bool) {}
	}
	return versioned.Alterations(ctx, prefix)
}

// Sweeper is a [Store] that keeps records about its objects, which outlast those that others remove.
type Sweeper interface {
	// Sweep drops the records of objects that are gone.
	Sweep(ctx context.Context) error
}

// Distant is a [Store] that may be far away, so that it takes many requests at once to keep busy.
type Distant interface {
	// InTransit returns how many more requests than usual it takes now to hide the store's
	// latency. That follows the recent rate of requests, and is zero for a store nearby.
	InTransit() int
}

// InTransit calls that method of a [Distant]. Any other store has none.
func InTransit(s Store) int {
	distant, ok := s.(Distant)
	if !ok {
		return 0
	}
	return distant.InTransit()
}

// Sweep calls that method of a [Sweeper]. Any other store has nothing to drop.
func Sweep(ctx context.Context, s Store) error {
	sweeper, ok := s.(Sweeper)
	if !ok {
		return nil
	}
	return sweeper.Sweep(ctx)
}

// PresignGet calls that method of a [Presigner]. Any other store gives fault.InvalidRequest.
func PresignGet(ctx context.Context, s Store, ref Ref, valid time.Duration) (string, error) {
	presigner, ok := s.(Presigner)
	if !ok {
		return "", cannotPresign(ref)
	}
	return presigner.PresignGet(ctx, ref, valid)
}

// PresignPut calls that method of a [Presigner]. Any other store gives fault.InvalidRequest.
func PresignPut(ctx context.Context, s Store, ref Ref, valid time.Duration) (string, error) {
	presigner, ok := s.(Presigner)
	if !ok {
		return "", cannotPresign(ref)
	}
	return presigner.PresignPut(ctx, ref, valid)
}

func cannotPresign(ref Ref) error {
	return fault.New(fault.InvalidRequest, "%s: this store has no presigned URLs", ref).
		WithHint("send and fetch the bytes through the API itself")
}

// AbortUploads calls that method of an [UploadCleaner]. Any other store has nothing to discard.
func AbortUploads(ctx context.Context, s Store, ref Ref) (int, error) {
	cleaner, ok := s.(UploadCleaner)
	if !ok {
		return 0, nil
	}
	return cleaner.AbortUploads(ctx, ref)
}
