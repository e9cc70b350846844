package s3

import (
	"context"
	"runtime"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
)

const (
	partsInFlight = 2
	plannedParts  = 9000 // of S3's 10,000; the rest are for an object that outgrows its SizeHint
	collectEvery  = 16   // parts
	partGrace     = 3 * time.Second
)

// partUpload is a multipart upload. It holds three parts in memory: two being sent, and one filling.
// All parts but the last have one size, as Cloudflare R2 requires.
type partUpload struct {
	*write
	ctx      context.Context
	store    *Store
	withCRC  bool
	partSize int64
	copy     partCopy

	buffer []byte
	spare  chan []byte // buffers of parts that are sent; the pool would keep more than three alive

	id      string // empty unless the upload is open
	parts   []*minio.CompletePart
	sending *errgroup.Group
	failed  context.Context // ends with ctx, or when a part fails
}

// newPartUpload takes over the buffer with the object's first bytes.
func newPartUpload(ctx context.Context, s *Store, w *write, buffer []byte) *partUpload {
	u := &partUpload{write: w, ctx: ctx, store: s, buffer: buffer, spare: make(chan []byte, partsInFlight+1)}
	u.partSize = u.sentPartSize()
	u.withCRC = w.basics.checksCRC
	if w.opts.StartsWith != nil {
		u.planCopy(*w.opts.StartsWith)
	}
	u.newGroup()
	return u
}

// sentPartSize returns the size of parts in an upload that copies none.
func (u *partUpload) sentPartSize() int64 { return max(minPartSize, u.opts.SizeHint/plannedParts+1) }

// nextPartSize is partSize, unless the parts are running out. Then it doubles every 70 parts,
// which reaches S3's largest object.
func (u *partUpload) nextPartSize() int {
	return int(u.partSize) << (max(0, len(u.parts)-plannedParts) / 70)
}

func (u *partUpload) Write(p []byte) (int, error) {
	written := 0
	for written < len(p) {
		step := u.fill
		if u.copy.active {
			step = u.skipCopied
		}
		n, err := step(p[written:])
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// fill adds to the part that is filling. It sends a full part only when more follows, so that the
// last part is never empty.
func (u *partUpload) fill(p []byte) (int, error) {
	size := u.nextPartSize()
	if len(u.buffer) == size {
		return 0, u.sendBuffer()
	}
	n := min(len(p), size-len(u.buffer))
	// Little follows a copied source, so that gets no buffer of a whole part's size.
	if u.buffer == nil && u.copy.skipped == 0 {
		u.buffer = u.partBuffer(size)
	}
	u.buffer = append(u.store.grow(u.buffer, n, 0), p[:n]...)
	return n, nil
}

func (u *partUpload) partBuffer(size int) []byte {
	select {
	case buffer := <-u.spare:
		if cap(buffer) >= size {
			return buffer
		}
	default:
	}
	return make([]byte, 0, size)
}

// sendBuffer sends the buffer as the next part.
func (u *partUpload) sendBuffer() error {
	// The parts count as live heap, so the collector would let as much garbage pile up again.
	if len(u.parts)%collectEvery == collectEvery-1 {
		runtime.GC()
	}
	data := u.buffer
	u.buffer = nil
	return u.addPart(func(ctx context.Context, part *minio.CompletePart) error {
		err := u.sendPart(ctx, u.id, part, data, u.withCRC)
		select {
		case u.spare <- data[:0]:
		default:
		}
		return err
	})
}

// addPart has a goroutine make the next part. It waits while too many are at work.
func (u *partUpload) addPart(makePart func(context.Context, *minio.CompletePart) error) error {
	if u.id == "" {
		id, err := u.beginUpload(u.ctx, u.withCRC)
		if err != nil {
			return err
		}
		u.id = id
	}
	if u.failed.Err() != nil {
		return explain(u.ctx, u.ref, context.Cause(u.failed))
	}
	part := &minio.CompletePart{PartNumber: len(u.parts) + 1}
	u.parts = append(u.parts, part)
	u.sending.Go(func() error {
		// A part that is cut off can still arrive after the abort, and would stay in the store.
		// So it gets a moment to finish.
		ctx, cancel := context.WithCancel(context.WithoutCancel(u.ctx))
		defer cancel()
		stop := context.AfterFunc(u.failed, func() { time.AfterFunc(partGrace, cancel) })
		defer stop()
		return makePart(ctx, part)
	})
	return nil
}

func (u *partUpload) newGroup() {
	u.sending, u.failed = errgroup.WithContext(u.ctx)
	u.sending.SetLimit(partsInFlight)
}

// awaitParts returns once every part so far is in the store.
func (u *partUpload) awaitParts() error {
	defer u.newGroup()
	return explain(u.ctx, u.ref, u.sending.Wait())
}

func (u *partUpload) commit() (etag string, err error) {
	if u.copy.active {
		return "", fault.New(fault.Internal, "%s ends before its source does", u.ref)
	}
	if len(u.buffer) > 0 {
		if err := u.sendBuffer(); err != nil {
			return "", err
		}
	}
	if err := u.awaitParts(); err != nil {
		return "", err
	}
	parts := make([]minio.CompletePart, len(u.parts))
	for i, part := range u.parts {
		parts[i] = *part
	}
	etag, err = u.publish(u.ctx, func() (minio.UploadInfo, error) { return u.complete(u.ctx, u.id, parts) })
	if err == nil {
		u.id = ""
	}
	return etag, err
}

func (u *partUpload) abort() {
	u.store.buffers.Put(u.buffer)
	_ = u.sending.Wait() // the parts no longer matter
	if u.id != "" {
		u.abortUpload(u.ctx, u.id)
	}
}
