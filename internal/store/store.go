// Package store defines where documents and the audit log are kept, and what a job can rely on there.
//
// [Store] is the interface, and a [Ref] names an object in one. Packages s3 and dir implement it,
// and package stores opens the one that a config describes. Errors carry a fault.Code.
package store

import (
	"context"
	"io"
	"iter"
	"time"
)

// MaxGetBytes is the size of the largest object that [Store.Get] returns.
const MaxGetBytes = 1 << 30

// Store reads and writes objects. It is safe for concurrent use.
type Store interface {
	// Open starts to read the version of an object that has this ETag, or with "" the current one.
	// Opening or reading fails with fault.SourceChanged rather than return bytes of another
	// version. The reader works until ctx ends, and must be closed.
	Open(ctx context.Context, ref Ref, etag string) (Reader, error)

	// Get returns the whole of an object, which the caller knows to fit in memory.
	Get(ctx context.Context, ref Ref) ([]byte, error)

	// Stat describes an object, or fails with fault.SourceNotFound.
	Stat(ctx context.Context, ref Ref) (Object, error)

	// List yields, in the order of their keys, the objects whose keys start with prefix.Key and
	// sort after the key after. An error is the last thing that it yields.
	List(ctx context.Context, prefix Ref, after string) iter.Seq2[Object, error]

	// ListBy is List for callers that expect to stop after about so many objects.
	ListBy(ctx context.Context, prefix Ref, after string, page int) iter.Seq2[Object, error]

	// Create starts an object, which nobody sees before Commit. The caller should defer Abort.
	Create(ctx context.Context, ref Ref, opts CreateOptions) Writer

	// Put stores data as one object. Its errors are those of [Writer.Commit].
	Put(ctx context.Context, ref Ref, data []byte, opts CreateOptions) error

	// Delete removes an object. One that does not exist is no error.
	Delete(ctx context.Context, ref Ref) error

	// Check reports whether the bucket or folder that holds ref can be reached. It writes nothing.
	Check(ctx context.Context, ref Ref) error

	// Probe writes under prefix, to find out whether that is allowed, and removes what it wrote. It
	// fails with fault.InvalidConfig if a create-only write there could replace an object.
	Probe(ctx context.Context, prefix Ref) error
}

// Reader reads one version of an object. It is a formats.Source, and safe for concurrent use.
type Reader interface {
	io.ReaderAt
	io.Closer

	// Object describes the version that is read.
	Object() Object

	// Size returns the object's length.
	Size() int64

	// Bytes returns the whole object if it is held in memory, and else nil. They last until Close.
	Bytes() []byte
}

// Writer makes one object.
type Writer interface {
	io.Writer

	// Commit publishes the object durably, and ends the writer whether or not it succeeds.
	//
	// It fails with fault.DestinationExists if the key is taken. The object there may be this very
	// one, if it was stored and the answer was lost; its metadata tells. After
	// fault.StoreUnavailable the object is either whole or absent.
	Commit() error

	// ETag returns the version that a successful Commit published, as Stat gives it.
	ETag() string

	// Abort discards what was written, even if the writer's context has ended. After Commit it
	// does nothing.
	Abort()
}

// Object describes one version of an object.
type Object struct {
	Ref      Ref
	Size     int64
	ETag     string // without quotes
	Modified time.Time
	Metadata map[string]string // with names in lower case; a listing has none
}

// CreateOptions describe a new object.
type CreateOptions struct {
	Metadata    map[string]string // names in lower case, values in ASCII
	ContentType string
	Overwrite   bool      // replace what is there, and do not fail with fault.DestinationExists
	Replace     string    // replace only the version with this ETag
	SizeHint    int64     // about how large the object will be; it only sizes buffers
	RetainUntil time.Time // an Object Lock in compliance mode, which nobody can lift

	// StartsWith, if not nil, is an object whose bytes are the first to be written. If it is
	// large and the store can copy it, a [Writer] does not send them.
	StartsWith *Object

	// Inherit, if not nil, is the source, whose tags and metadata the new object gets as far as the
	// [S3Config] asks for that. Only S3 has any to pass on.
	Inherit *Object
}
