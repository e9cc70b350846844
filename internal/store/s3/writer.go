package s3

import (
	"context"
	"io"
	"io/fs"

	"github.com/signmill/signmill/internal/store"
)

// minPartSize is the least that S3 takes for a part, and the most that is sent in a single PUT.
const minPartSize = 5 << 20

// writer makes one object. It collects a small one in memory, and hands a large one to an upload.
type writer struct {
	ctx   context.Context
	store *Store
	ref   store.Ref
	opts  store.CreateOptions

	buffer []byte
	upload upload // nil while the object is small
	err    error  // why nothing more can be written
	etag   string
}

// upload takes an object that is too large to hold in memory.
type upload interface {
	io.Writer
	commit() (etag string, err error)
	abort()
}

// Create implements [store.Store]. It makes no request.
func (s *Store) Create(ctx context.Context, ref store.Ref, opts store.CreateOptions) store.Writer {
	if from := opts.StartsWith; from != nil && (from.Size < minPartSize || s.serviceOf(from.Ref.Bucket).host != s.serviceOf(ref.Bucket).host) {
		opts.StartsWith = nil
	}
	return &writer{ctx: ctx, store: s, ref: ref, opts: opts, err: checkObject(ref)}
}

func (w *writer) Write(p []byte) (int, error) {
	isLarge := w.opts.StartsWith != nil || len(w.buffer)+len(p) > minPartSize
	if w.err == nil && w.upload == nil && isLarge {
		w.err = w.startUpload()
	}
	if w.err != nil {
		return 0, w.err
	}
	if w.upload == nil {
		w.buffer = w.store.grow(w.buffer, len(p), int(min(w.opts.SizeHint, minPartSize)))
		w.buffer = append(w.buffer, p...)
		return len(p), nil
	}
	n, err := w.upload.Write(p)
	w.err = err
	return n, err
}

// grow returns a buffer with the same content and room for n more bytes. If it has to take a
// larger one from the pool, that has room for hint bytes at least.
func (s *Store) grow(buffer []byte, n, hint int) []byte {
	if len(buffer)+n <= cap(buffer) {
		return buffer
	}
	grown := append(s.buffers.Get(max(len(buffer)+n, hint)), buffer...)
	s.buffers.Put(buffer)
	return grown
}

// startUpload sends the object in parts where the bucket keeps that safe, and else through a file.
func (w *writer) startUpload() error {
	write, err := w.store.prepare(w.ctx, w.ref, w.opts)
	if err != nil {
		return err
	}
	inParts, err := write.canSendParts(w.ctx)
	if err != nil {
		return err
	}
	if inParts {
		w.upload = newPartUpload(w.ctx, w.store, write, w.buffer)
		w.buffer = nil
		return nil
	}
	spool, err := newSpool(w.ctx, write)
	if err != nil {
		return err
	}
	w.upload = spool
	_, err = spool.Write(w.buffer)
	return err
}

// Commit implements [store.Writer].
func (w *writer) Commit() (err error) {
	defer w.Abort()
	if w.err != nil {
		return w.err
	}
	if w.upload != nil {
		w.etag, err = w.upload.commit()
		return err
	}
	write, err := w.store.prepare(w.ctx, w.ref, w.opts)
	if err != nil {
		return err
	}
	w.etag, err = write.put(w.ctx, w.buffer)
	return err
}

func (w *writer) ETag() string { return w.etag }

// Abort implements [store.Writer].
func (w *writer) Abort() {
	if w.upload != nil {
		w.upload.abort()
	}
	w.store.buffers.Put(w.buffer)
	w.buffer, w.upload, w.err = nil, nil, fs.ErrClosed
}
