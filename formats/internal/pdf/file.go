package pdf

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

const (
	smallBlock  = 2 << 10  // a small file is in memory, where copying is the only cost
	largeBlock  = 64 << 10 // a large one may be remote, where each jump costs a request
	largeFile   = 4 << 20
	cachedBytes = 8 << 20
)

// file reads a source in blocks, and keeps the first failure.
type file struct {
	ctx       context.Context
	src       formats.Source
	size      int64
	blockSize int64
	blocks    map[int64][]byte
	budget    int64 // bytes that may still be parsed or inflated
	err       error
}

func newFile(ctx context.Context, src formats.Source) *file {
	f := &file{ctx: ctx, src: src, size: src.Size(), blockSize: smallBlock, blocks: map[int64][]byte{}}
	if f.size > largeFile {
		f.blockSize = largeBlock
	}
	f.budget = baseWork + workPerByte*f.size
	return f
}

func (f *file) fail(err error) {
	if f.err == nil {
		f.err = err
	}
}

// spend bounds the work that a file can cause, however its objects refer to each other.
func (f *file) spend(n int64) {
	f.fail(f.ctx.Err())
	f.budget -= n
	if f.budget < 0 && f.err == nil {
		f.err = tooLarge("its structure unpacks to more than %d MiB plus %d times its size", baseWork>>20, workPerByte)
	}
}

// block returns the block around an offset, and where it starts. It is empty outside the file.
func (f *file) block(offset int64) (data []byte, start int64) {
	if offset < 0 || offset >= f.size || f.err != nil {
		return nil, offset
	}
	start = offset - offset%f.blockSize
	if data, ok := f.blocks[start]; ok {
		return data, start
	}
	if int64(len(f.blocks))*f.blockSize >= cachedBytes {
		clear(f.blocks)
	}
	data = make([]byte, min(f.blockSize, f.size-start))
	if n, err := f.src.ReadAt(data, start); n < len(data) {
		if err == nil || errors.Is(err, io.EOF) {
			err = fault.New(fault.SourceChanged, "the document ends before its stated size of %d bytes", f.size)
		}
		f.fail(err)
	}
	f.fail(f.ctx.Err())
	if f.err != nil {
		return nil, offset
	}
	f.blocks[start] = data
	return data, start
}

// read returns up to n bytes, which the caller must not change.
func (f *file) read(offset, n int64) []byte {
	var all []byte
	for n > 0 {
		data, start := f.block(offset)
		if data == nil {
			break
		}
		data = data[offset-start:]
		if all == nil && int64(len(data)) >= n {
			return data[:n:n]
		}
		data = data[:min(n, int64(len(data)))]
		all = append(all, data...)
		offset += int64(len(data))
		n -= int64(len(data))
	}
	return all
}

// index returns the first offset of a word at or after from, or -1.
func (f *file) index(word string, from int64) int64 {
	overlap := int64(len(word) - 1)
	for from >= 0 && from < f.size && f.err == nil {
		rest := f.blockSize - from%f.blockSize
		if i := bytes.Index(f.read(from, rest), []byte(word)); i >= 0 {
			return from + int64(i)
		}
		// The word may lie across two blocks.
		seam := max(from, from+rest-overlap)
		if i := bytes.Index(f.read(seam, 2*overlap), []byte(word)); i >= 0 {
			return seam + int64(i)
		}
		from += rest
	}
	return -1
}

// lastIndex returns the last offset of a word within some distance before an offset, or -1.
func (f *file) lastIndex(word string, before, distance int64) int64 {
	step := int64(256) // the word is usually close, and a whole block may cost another request
	for end := before; end > max(0, before-distance) && f.err == nil; {
		start := max(0, end-step)
		if i := bytes.LastIndex(f.read(start, end-start+int64(len(word))-1), []byte(word)); i >= 0 {
			return start + int64(i)
		}
		end = start
		step = f.blockSize
	}
	return -1
}
