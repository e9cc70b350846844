// Package formats holds what the signature formats in its subpackages share.
//
// Start with a subpackage, such as pades. Each has a [SignFunc] named Sign and a [ParseFunc]
// named Parse, and those with long-term levels an [ExtendFunc] named Extend. Parse validates
// nothing: hand its [Envelope] to package trust for a verdict.
//
// Documents are read as streams and never re-serialized. Errors carry a fault.Code, and leave
// naming the file to the caller. An error of the [Source] or the writer keeps its own code.
package formats

import (
	"context"
	"crypto/sha256"
	"io"

	"github.com/signmill/signmill/signing"
)

// Source is a document that does not change while it is read. A *bytes.Reader and an
// *io.SectionReader are both one. It may be remote: reading on from where the last read ended
// is cheap, and a jump costs a round trip.
type Source interface {
	io.ReaderAt
	Size() int64
}

// Stream reads a source from its start.
func Stream(src Source) *io.SectionReader { return io.NewSectionReader(src, 0, src.Size()) }

// SignFunc writes src's signed form, or its detached signature, to dst. After an error, what
// was written must be thrown away.
type SignFunc func(ctx context.Context, dst io.Writer, src Source, signer *signing.Signer, opts Options) (Receipt, error)

// ExtendFunc writes src to dst with its signatures raised to opts.Level.
type ExtendFunc func(ctx context.Context, dst io.Writer, src Source, opts Options) (Receipt, error)

// ParseFunc finds the signatures in src, which must stay readable while the envelope is used.
type ParseFunc func(ctx context.Context, src Source, opts ParseOptions) (*Envelope, error)

// Receipt describes a finished output. The format computes the digests because it can often
// get them from the hashing that it must do anyway.
type Receipt struct {
	InputSHA256  [sha256.Size]byte
	OutputSHA256 [sha256.Size]byte
	Warnings     []string
}

// Level is an ETSI baseline level.
type Level string

// The levels, each of which includes those before it.
const (
	BB   Level = "B-B"   // the signature alone
	BT   Level = "B-T"   // with a timestamp
	BLT  Level = "B-LT"  // with the certificates and revocation data needed to validate it
	BLTA Level = "B-LTA" // with a timestamp over all of that
)

var ranks = map[Level]int{BB: 0, BT: 1, BLT: 2, BLTA: 3}

// Valid reports whether l is one of the four levels.
func (l Level) Valid() bool {
	_, ok := ranks[l]
	return ok
}

// Includes reports whether l is at least as high as other. The empty level counts as B-B.
func (l Level) Includes(other Level) bool { return ranks[l] >= ranks[other] }
