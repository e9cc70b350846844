package cades

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/cms"
)

const (
	bufferSize = 64 << 10
	// minJump is the shortest skip for which a new request to a remote source is faster than reading on.
	minJump = 1 << 20
)

// cursor reads BER from a source of any size. Its first failure sticks, and makes later calls
// do nothing.
type cursor struct {
	src    formats.Source
	from   func(offset int64) io.Reader
	r      *bufio.Reader
	offset int64
	held   int64 // the bytes that element has returned so far
	err    error
}

func newCursor(ctx context.Context, src formats.Source, offset int64) *cursor {
	from := func(offset int64) io.Reader {
		return tally.Stream(ctx, io.NewSectionReader(src, offset, src.Size()-offset))
	}
	return &cursor{src: src, from: from, r: bufio.NewReaderSize(from(offset), int(min(bufferSize, src.Size()))), offset: offset}
}

func (c *cursor) damaged(err error) {
	if c.err == nil {
		c.err = cms.Damaged(err)
	}
}

// peek returns the next n bytes, or as many as are left.
func (c *cursor) peek(n int) (data []byte) {
	if c.err == nil {
		data, c.err = c.r.Peek(int(min(int64(n), c.src.Size()-c.offset)))
	}
	return data
}

// take passes n bytes to w, or skips them if w is nil.
func (c *cursor) take(w io.Writer, n int64) {
	switch {
	case c.err != nil:
		return
	case w == nil && n >= minJump:
		c.offset += n
		c.r.Reset(c.from(c.offset))
		return
	}
	for n > 0 && c.err == nil {
		data := c.peek(int(min(n, int64(c.r.Size()))))
		if w != nil && c.err == nil {
			_, c.err = w.Write(data)
		}
		_, _ = c.r.Discard(len(data)) // they are in the buffer
		c.offset += int64(len(data))
		n -= int64(len(data))
	}
}

// header passes a tag and length to w, and returns the offset at which the element ends, or
// ber.Indefinite.
func (c *cursor) header(w io.Writer) (tag byte, end int64) {
	tag, length, size, err := ber.Header(c.peek(ber.MaxHeader))
	if err == nil && length > c.src.Size()-c.offset-int64(size) {
		err = ber.ErrShort
	}
	if err != nil {
		c.damaged(err)
	}
	c.take(w, int64(size))
	if length == ber.Indefinite {
		return tag, ber.Indefinite
	}
	return tag, c.offset + length
}

// enter reads the header of an element that must have this tag, and returns its end as header does.
func (c *cursor) enter(want byte) (end int64) {
	tag, end := c.header(nil)
	if tag != want {
		c.damaged(fmt.Errorf("it has tag 0x%02x where 0x%02x belongs", tag, want))
	}
	return end
}

// more reports whether the element that has this end has another child.
func (c *cursor) more(end int64) bool {
	if end == ber.Indefinite {
		return string(c.peek(2)) != "\x00\x00" && c.err == nil
	}
	return c.offset < end && c.err == nil
}

// leave reads past the end of an element whose children have all been read.
func (c *cursor) leave(end int64) {
	switch {
	case end == ber.Indefinite && !c.more(end):
		c.take(nil, 2)
	case end != c.offset:
		c.damaged(errors.New("an element does not end where it should"))
	}
}

// octets passes the value of an octet string to w, chunk by chunk, and returns its size.
func (c *cursor) octets(w io.Writer, depth int) (size int64) {
	tag, end := c.header(nil)
	switch {
	case tag == ber.OctetString:
		size = end - c.offset
		c.take(w, size)
	case tag != ber.OctetString|ber.Constructed:
		c.damaged(errors.New("its content is not an octet string"))
	case depth == ber.MaxDepth:
		c.damaged(ber.ErrDeep)
	default:
		for c.more(end) {
			size += c.octets(w, depth+1)
		}
		c.leave(end)
	}
	return size
}

// element returns the next element whole.
func (c *cursor) element() []byte {
	var raw bytes.Buffer
	for open := 0; c.err == nil; {
		start := c.offset
		tag, end := c.header(&raw)
		c.held += max(end, c.offset) - start
		if c.held > maxHeld && c.err == nil {
			c.err = fault.New(fault.TooLarge, "the signatures and their validation data take more than %d MiB", maxHeld>>20)
		}
		switch {
		case end == ber.Indefinite:
			open++
			if open > ber.MaxDepth {
				c.damaged(ber.ErrDeep)
			}
		case tag == 0 && end == c.offset:
			open--
		default:
			c.take(&raw, end-c.offset)
		}
		if open <= 0 {
			break
		}
	}
	return raw.Bytes()
}
