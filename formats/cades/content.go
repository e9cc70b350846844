package cades

import (
	"bytes"
	"context"
	"io"
	"sync"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
)

func (c *container) copyContent(ctx context.Context, w io.Writer) error {
	in := newCursor(ctx, c.src, c.contentAt)
	in.octets(w, 0)
	return in.err
}

// content returns the enclosed content as a source of its own, without copying it.
func (c *container) content(ctx context.Context) formats.Source {
	// The source outlives the call that opens it, and whoever reads it watches their own context.
	return &enclosed{ctx: context.WithoutCancel(ctx), container: c}
}

// enclosed reads the value of an octet string that open has already walked. Reading on is cheap.
// A jump within one chunk is too, and a jump back to an earlier chunk starts again from the first.
type enclosed struct {
	ctx       context.Context
	container *container

	mu       sync.Mutex
	in       *cursor
	position int64 // in the content, of the cursor
	left     int64 // in the current chunk
}

func (e *enclosed) Size() int64 { return e.container.contentSize }

func (e *enclosed) ReadAt(p []byte, offset int64) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if offset >= e.Size() {
		return 0, io.EOF
	}
	if e.in == nil || e.in.err != nil || offset < e.position {
		e.in = newCursor(e.ctx, e.container.src, e.container.contentAt)
		e.position, e.left = 0, 0
	}
	e.pass(nil, offset-e.position)
	read := bytes.NewBuffer(p[:0])
	e.pass(read, min(int64(len(p)), e.Size()-offset))
	if e.in.err == nil && read.Len() < len(p) {
		return read.Len(), io.EOF
	}
	return read.Len(), e.in.err
}

// pass writes the next n bytes of content to w, or skips them if w is nil.
func (e *enclosed) pass(w io.Writer, n int64) {
	for n > 0 && e.in.err == nil {
		if e.left == 0 {
			// Any other header opens or closes a constructed string, and holds no content itself.
			tag, end := e.in.header(nil)
			if tag == ber.OctetString {
				e.left = end - e.in.offset
			}
			continue
		}
		step := min(n, e.left)
		e.in.take(w, step)
		e.position += step
		e.left -= step
		n -= step
	}
}
