package pades

import (
	"bytes"
	"context"
	"crypto"
	"crypto/sha256"
	"errors"
	"hash"
	"io"
	"sync"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

// output hashes what it writes. Every digest that signing needs, of the input, of each byte
// range and of the output, starts with those bytes, so each continues from a copy of one hash state.
type output struct {
	dst    io.Writer
	sha256 hash.Hash
	other  hash.Hash // the signature's, unless that is SHA-256 too
	input  [sha256.Size]byte
}

// begin copies the input.
func (o *output) begin(ctx context.Context, dst io.Writer, src formats.Source, h crypto.Hash) error {
	o.dst = dst
	o.sha256 = sha256.New()
	if h != crypto.SHA256 {
		o.other = h.New()
	}
	if buffer, ok := dst.(*bytes.Buffer); ok {
		buffer.Grow(int(src.Size()) + 16<<10) // room for the update too, or appending it would copy the whole buffer
	}
	err := copyRange(ctx, o, src, 0, src.Size())
	o.input = o.sum()
	return err
}

func (o *output) Write(p []byte) (int, error) {
	o.sha256.Write(p)
	if o.other != nil {
		o.other.Write(p)
	}
	return o.dst.Write(p)
}

func (o *output) sum() [sha256.Size]byte { return [sha256.Size]byte(o.sha256.Sum(nil)) }

// id returns a file identifier for the next revision.
func (o *output) id() []byte { return o.sha256.Sum(nil)[:16] }

// digestWith returns the digest of all that was written and two parts more.
func (o *output) digestWith(h crypto.Hash, before, after []byte) []byte {
	state := o.sha256
	if h != crypto.SHA256 {
		state = o.other
	}
	state = clone(state)
	state.Write(before)
	state.Write(after)
	return state.Sum(nil)
}

func clone(state hash.Hash) hash.Hash {
	copied, err := state.(hash.Cloner).Clone()
	if err != nil {
		panic(err) // every hash of the standard library can be cloned
	}
	return copied
}

// copyRange writes the bytes of src from one offset up to another.
func copyRange(ctx context.Context, dst io.Writer, src formats.Source, from, to int64) error {
	if whole, ok := src.(*bytes.Reader); ok {
		own := *whole // a second reader of the same bytes, whose WriteTo does not copy them
		if _, err := own.Seek(from, io.SeekStart); err != nil {
			return err
		}
		if _, err := own.WriteTo(&truncatingWriter{dst, to - from}); err != nil {
			return err
		}
		return ctx.Err()
	}
	buffer := make([]byte, min(to-from, max(32<<10, min((to-from)/64, 512<<10))))
	for from < to {
		if err := ctx.Err(); err != nil {
			return err
		}
		part := buffer[:min(int64(len(buffer)), to-from)]
		if n, err := src.ReadAt(part, from); n < len(part) {
			if err == nil || errors.Is(err, io.EOF) {
				return fault.New(fault.SourceChanged, "the document ends before its stated size of %d bytes", src.Size())
			}
			return err
		}
		if _, err := dst.Write(part); err != nil {
			return err
		}
		from += int64(len(part))
	}
	return nil
}

// truncatingWriter passes on the first bytes that it is given, and discards the rest.
type truncatingWriter struct {
	dst  io.Writer
	left int64
}

func (w *truncatingWriter) Write(p []byte) (int, error) {
	n, err := w.dst.Write(p[:min(int64(len(p)), w.left)])
	w.left -= int64(n)
	if err != nil {
		return n, err
	}
	return len(p), nil
}

// prefixes hashes byte ranges. All start where the file does, so each goes on from the state
// that an earlier one left, and a file with many signatures is still read about once.
type prefixes struct {
	src    formats.Source
	mutex  sync.Mutex
	states []prefix
}

type prefix struct {
	hash  crypto.Hash
	end   int64
	state hash.Hash
}

func (p *prefixes) digest(ctx context.Context, h crypto.Hash, r byteRange) ([]byte, error) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	best := prefix{h, 0, h.New()}
	for _, known := range p.states {
		if known.hash == h && known.end > best.end && known.end <= r.gapStart {
			best = known
		}
	}
	state := clone(best.state)
	if err := copyRange(ctx, state, p.src, best.end, r.gapStart); err != nil {
		return nil, err
	}
	if best.end < r.gapStart {
		p.states = append(p.states, prefix{h, r.gapStart, clone(state)})
	}
	err := copyRange(ctx, state, p.src, r.gapEnd, r.end)
	return state.Sum(nil), err
}
