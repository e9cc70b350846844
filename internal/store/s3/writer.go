package s3

import (
	"context"
	"io/fs"
	"net/http"
	"net/http/httptrace"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

const (
	minPartSize   = 5 << 20 // the least that S3 takes
	partsInFlight = 2
	collectEvery  = 16 // parts
	partGrace     = 3 * time.Second
	abortTimeout  = 15 * time.Second
)

// Writer makes one object, which nobody sees before Commit. Up to 5 MiB it costs one PUT.
// Past that it holds three parts in memory, two being sent while the third fills.
type Writer struct {
	ctx   context.Context
	store *Store
	ref   store.Ref
	opts  store.CreateOptions
	byMD5 bool // parts have no CRC, since not every store gives a copied one its own

	buffer []byte
	etag   string // set by Commit
	err    error  // why nothing more can be written

	passed, copying int64 // how much of StartsWith has been written, and is in parts

	uploadID string      // empty unless a multipart upload is open
	spare    chan []byte // of parts that are sent; a pool would keep more than three alive
	parts    []*minio.CompletePart
	sending  *errgroup.Group
	failed   context.Context // ends with ctx, or when a part fails
}

// Create starts an object. It makes no request. The caller should defer Abort.
func (s *Store) Create(ctx context.Context, ref store.Ref, opts store.CreateOptions) store.Writer {
	if opts.StartsWith != nil && opts.StartsWith.Size < minPartSize {
		opts.StartsWith = nil
	}
	return &Writer{ctx: ctx, store: s, ref: ref, opts: opts, byMD5: opts.StartsWith != nil, err: checkObject(ref)}
}

// partSize doubles every thousand parts, so that S3's 10,000 parts hold its largest object.
func (w *Writer) partSize() int { return minPartSize << (len(w.parts) / 1000) }

func (w *Writer) Write(p []byte) (int, error) {
	written := 0
	for w.err == nil && written < len(p) {
		if w.opts.StartsWith != nil {
			var n int
			n, w.err = w.pass(p[written:])
			written += n
			continue
		}
		if len(w.buffer) == w.partSize() {
			w.err = w.sendPart()
			continue
		}
		n := min(len(p)-written, w.partSize()-len(w.buffer))
		w.reserve(len(w.buffer) + n)
		w.buffer = append(w.buffer, p[written:written+n]...)
		written += n
	}
	return written, w.err
}

func (w *Writer) reserve(size int) {
	if size <= cap(w.buffer) {
		return
	}
	if w.uploadID != "" && w.passed == 0 { // a part begins; after a copy, little follows
		select {
		case w.buffer = <-w.spare:
		default:
		}
		if cap(w.buffer) < w.partSize() {
			w.buffer = make([]byte, 0, w.partSize())
		}
		return
	}
	size = max(size, int(min(w.opts.SizeHint-w.passed, minPartSize)))
	grown := append(w.store.buffers.Get(size), w.buffer...)
	w.store.buffers.Put(w.buffer)
	w.buffer = grown
}

// sendPart sends the buffer as the next part.
func (w *Writer) sendPart() error {
	// The parts count as live heap, so the collector would let as much garbage pile up again.
	if len(w.parts)%collectEvery == collectEvery-1 {
		runtime.GC()
	}
	data := w.buffer
	w.buffer = nil
	return w.addPart(func(ctx context.Context, part *minio.CompletePart) error {
		defer func() {
			select {
			case w.spare <- data[:0]:
			default:
			}
		}()
		body := w.store.payload(data, w.byMD5 || locks(&w.opts))
		defer body.detach()
		opts := minio.PutObjectPartOptions{Md5Base64: body.md5, Sha256Hex: body.sha256, DisableContentSha256: true}
		if !w.byMD5 {
			opts.CustomHeader, part.ChecksumCRC32C = http.Header{checksumHeader: {body.crc32c}}, body.crc32c
		}
		sent, err := w.store.core.PutObjectPart(ctx, w.ref.Bucket, w.ref.Key, w.uploadID, part.PartNumber, body, int64(len(data)), opts)
		part.ETag = sent.ETag
		return err
	})
}

// addPart has a goroutine make the next part, waiting while too many are at work.
func (w *Writer) addPart(fill func(context.Context, *minio.CompletePart) error) error {
	if w.uploadID == "" {
		if err := w.begin(); err != nil {
			return err
		}
	}
	if w.failed.Err() != nil {
		return explain(w.ctx, w.ref, context.Cause(w.failed))
	}
	part := &minio.CompletePart{PartNumber: len(w.parts) + 1}
	w.parts = append(w.parts, part)
	w.sending.Go(func() error {
		// A part that is cut off can still land after the abort, so it gets a moment to finish.
		ctx, cancel := context.WithCancel(context.WithoutCancel(w.ctx))
		defer cancel()
		defer context.AfterFunc(w.failed, func() { time.AfterFunc(partGrace, cancel) })()
		return fill(ctx, part)
	})
	return nil
}

func (w *Writer) begin() error {
	// Cancelling this request could open an upload whose id nobody learns.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.ctx), abortTimeout)
	defer cancel()
	var requests atomic.Int32
	counted := httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaders: func() { requests.Add(1) }})
	opts := putOptions(&w.opts)
	if !w.byMD5 {
		opts.UserMetadata["X-Amz-Checksum-Algorithm"] = "CRC32C"
	}
	id, err := w.store.core.NewMultipartUpload(counted, w.ref.Bucket, w.ref.Key, opts)
	if requests.Load() > 1 {
		// So could a try that seemed to fail. A rival writer of this key, if there is one, must start again.
		_, _ = w.store.abortUploads(ctx, w.ref, func(u minio.ObjectMultipartInfo) bool { return u.Key == w.ref.Key && u.UploadID != id })
	}
	if err != nil {
		return explain(ctx, w.ref, err)
	}
	w.uploadID, w.spare = id, make(chan []byte, partsInFlight+1)
	w.newGroup()
	return nil
}

func (w *Writer) newGroup() {
	w.sending, w.failed = errgroup.WithContext(w.ctx)
	w.sending.SetLimit(partsInFlight)
}

// awaitParts returns once every part so far is in the store.
func (w *Writer) awaitParts() error {
	defer w.newGroup()
	return explain(w.ctx, w.ref, w.sending.Wait())
}

// Commit publishes the object, and ends the writer whether or not it succeeds.
//
// It fails with fault.DestinationExists if the key is taken. The object there may be this very
// one, if it landed and the answer was lost; its metadata tells. After fault.StoreUnavailable
// the object is either whole or absent.
func (w *Writer) Commit() error {
	defer w.Abort()
	if w.err != nil {
		return w.err
	}
	if w.opts.StartsWith != nil {
		return fault.New(fault.Internal, "%s ends before its source does", w.ref)
	}
	if w.uploadID == "" {
		var err error
		w.etag, err = w.store.put(w.ctx, w.ref, w.buffer, w.opts)
		return err
	}
	if len(w.buffer) > 0 {
		if err := w.sendPart(); err != nil {
			return err
		}
	}
	if err := w.awaitParts(); err != nil {
		return err
	}
	parts := make([]minio.CompletePart, len(w.parts))
	for i, part := range w.parts {
		parts[i] = *part
	}
	stored, err := w.store.core.CompleteMultipartUpload(w.ctx, w.ref.Bucket, w.ref.Key, w.uploadID, parts, condition(&w.opts, minio.PutObjectOptions{}))
	if err == nil {
		w.uploadID, w.etag = "", stored.ETag
	}
	return w.store.explainPublish(w.ctx, w.ref, &w.opts, err)
}

// ETag implements [store.Writer].
func (w *Writer) ETag() string { return w.etag }

// Abort discards what was written, even if the writer's context has ended. After Commit it
// does nothing. If the store is down, an upload stays for [Store.AbortUploads] to find.
func (w *Writer) Abort() {
	w.store.buffers.Put(w.buffer)
	w.buffer, w.err = nil, fs.ErrClosed
	if w.uploadID == "" {
		return
	}
	_ = w.sending.Wait() // the parts no longer matter
	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.ctx), abortTimeout)
	defer cancel()
	_ = w.store.core.AbortMultipartUpload(ctx, w.ref.Bucket, w.ref.Key, w.uploadID)
	w.uploadID = ""
}
