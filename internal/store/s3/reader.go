package s3

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

const (
	blockSize = 128 << 10
	maxBlocks = 32 // an object that fits in as many is read whole, as one block
)

// reader reads one version of an object, in at most 4 MiB of memory: a cache of blocks, which
// one download fills for as long as the reads are in sequence.
type reader struct {
	object store.Object

	ctx   context.Context
	store *Store

	mu        sync.Mutex
	closed    bool
	blockSize int64
	blocks    []block  // the most recently used first
	stream    download // runs to the object's end, and serves reads in sequence
	lastEnd   int64    // where the block that was fetched last ends
}

type block struct {
	offset int64
	data   []byte
}

// download is a GET of the bytes from offset to end. Without a body it is yet to be sent.
type download struct {
	body        io.ReadCloser
	offset, end int64
}

func (d *download) close() {
	if d.body != nil {
		d.body.Close()
		d.body = nil
	}
}

// Open implements [store.Store].
func (s *Store) Open(ctx context.Context, ref store.Ref, etag string) (store.Reader, error) {
	body, info, err := s.get(ctx, ref, strings.Trim(etag, `"`), "")
	if err != nil {
		return nil, err
	}
	r := &reader{object: describe(ref, &info), ctx: ctx, store: s, blockSize: blockSize, stream: download{body, 0, info.Size}}
	if info.Size <= blockSize*maxBlocks {
		r.blockSize = info.Size
		if _, err := r.block(0); err != nil {
			r.Close()
			return nil, err
		}
	}
	return r, nil
}

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, ref store.Ref) ([]byte, error) {
	body, info, err := s.get(ctx, ref, "", "")
	if err != nil {
		return nil, err
	}
	whole := download{body, 0, info.Size}
	defer whole.close()
	if info.Size > store.MaxGetBytes {
		return nil, fault.New(fault.TooLarge, "%s: %d bytes are too many to hold in memory", ref, info.Size)
	}
	r := reader{object: describe(ref, &info), ctx: ctx, store: s}
	data := make([]byte, info.Size)
	if err := r.fill(&whole, data); err != nil {
		return nil, err
	}
	return data, nil
}

// get sends one GET, and does not rely on the store to honour its conditions.
func (s *Store) get(ctx context.Context, ref store.Ref, etag, span string) (io.ReadCloser, minio.ObjectInfo, error) {
	var opts minio.GetObjectOptions
	if etag != "" {
		opts.Set("If-Match", `"`+etag+`"`)
	}
	if span != "" {
		opts.Set("Range", "bytes="+span)
	}
	b, err := s.bucket(ctx, ref)
	if err != nil {
		return nil, minio.ObjectInfo{}, err
	}
	body, info, header, err := b.core.GetObject(ctx, ref.Bucket, ref.Key, opts)
	switch {
	case minio.ToErrorResponse(err).Code == "InvalidRange":
		return nil, info, store.Changed(ref)
	case err != nil:
		return nil, info, explain(ctx, ref, err)
	case etag != "" && info.ETag != etag:
		err = store.Changed(ref)
	case span != "" && !strings.HasPrefix(header.Get("Content-Range"), "bytes "+span+"/"):
		err = notUnderstood(ref, errors.New("it ignored the Range header"))
	case info.Size < 0:
		err = notUnderstood(ref, errors.New("it sent no Content-Length"))
	default:
		return body, info, nil
	}
	body.Close()
	return nil, info, err
}

// Object describes the version that is read.
func (r *reader) Object() store.Object { return r.object }

// Size returns the object's length.
func (r *reader) Size() int64 { return r.object.Size }

// Bytes returns the whole object if it is held in memory, and else nil. They last until Close.
func (r *reader) Bytes() []byte {
	if r.blockSize != r.Size() || len(r.blocks) == 0 {
		return nil
	}
	return r.blocks[0].data
}

// ReadAt implements [io.ReaderAt].
func (r *reader) ReadAt(p []byte, offset int64) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return 0, fs.ErrClosed
	}
	if offset < 0 {
		return 0, fs.ErrInvalid
	}
	n := 0
	for n < len(p) {
		if offset >= r.Size() {
			return n, io.EOF
		}
		within := offset % r.blockSize
		data, err := r.block(offset - within)
		if err != nil {
			return n, err
		}
		copied := copy(p[n:], data[within:])
		n, offset = n+copied, offset+int64(copied)
	}
	return n, nil
}

// block returns the block that starts at offset, which replaces the least recently used if it is new.
func (r *reader) block(offset int64) ([]byte, error) {
	i := slices.IndexFunc(r.blocks, func(b block) bool { return b.offset == offset })
	if i < 0 {
		if len(r.blocks) < maxBlocks {
			r.blocks = append(r.blocks, block{data: r.store.buffers.Get(int(r.blockSize))})
		}
		i = len(r.blocks) - 1
		r.blocks[i] = block{-1, r.blocks[i].data[:min(r.blockSize, r.Size()-offset)]}
		if err := r.fetch(r.blocks[i].data, offset); err != nil {
			return nil, err
		}
		r.blocks[i].offset = offset
	}
	found := r.blocks[i]
	copy(r.blocks[1:], r.blocks[:i])
	r.blocks[0] = found
	return found.data, nil
}

// fetch downloads one block. A block that is not the stream's next gets a request of its own, as
// the caller may only be looking at a PDF's trailer. The stream moves once two blocks in a row
// show that the caller is reading on from there.
func (r *reader) fetch(p []byte, offset int64) error {
	inSequence := offset == r.lastEnd
	r.lastEnd = offset + int64(len(p))
	if offset != r.stream.offset {
		if !inSequence {
			jump := download{nil, offset, r.lastEnd}
			defer jump.close()
			return r.fill(&jump, p)
		}
		r.stream.close()
		r.stream.offset = offset
	}
	return r.fill(&r.stream, p)
}

// fill reads all of p from d, resuming a download that is cut for as long as it advances.
func (r *reader) fill(d *download, p []byte) error {
	for stalls := 0; len(p) > 0; {
		if d.body == nil {
			var err error
			d.body, _, err = r.store.get(r.ctx, r.object.Ref, r.object.ETag, fmt.Sprintf("%d-%d", d.offset, d.end-1))
			if err != nil {
				return err
			}
		}
		n, err := io.ReadFull(d.body, p)
		p, d.offset = p[n:], d.offset+int64(n)
		if err == nil {
			break
		}
		d.close()
		if n == 0 {
			stalls++
		}
		if stalls == attempts {
			// Not wrapped: a parser would take io.ErrUnexpectedEOF for the document's own end.
			return unavailable(r.object.Ref, errors.New("the download was cut: "+err.Error()))
		}
	}
	return nil
}

// Close ends the download and gives back the memory.
func (r *reader) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stream.close()
	for _, b := range r.blocks {
		r.store.buffers.Put(b.data)
	}
	r.blocks, r.closed = nil, true
	return nil
}
