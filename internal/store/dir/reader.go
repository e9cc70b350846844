package dir

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// maxHeld is the size up to which a file is read whole when it is opened.
const maxHeld = 4 << 20

// toRead opens a file. Without O_NONBLOCK, a pipe that has just taken its name would block for ever.
const toRead = os.O_RDONLY | syscall.O_NONBLOCK

// reader reads one version of a file. Others can write to the file meanwhile, so it checks the
// version after every read.
type reader struct {
	ctx    context.Context
	store  *Store
	object store.Object

	mu   sync.RWMutex
	file *os.File // of a large file
	data []byte   // of a small one; both are nil after Close
}

// Open implements [store.Store].
func (s *Store) Open(ctx context.Context, ref store.Ref, etag string) (store.Reader, error) {
	file, info, err := s.openFile(ctx, ref)
	if err != nil {
		return nil, explain(ref, err)
	}
	r := &reader{ctx: ctx, store: s, file: file}
	r.object, err = s.describe(ref, info)
	if err == nil && etag != "" && etag != r.object.ETag {
		err = store.Changed(ref)
	}
	if err == nil {
		awaitNextTick(ctx, info)
		err = r.holdIfSmall()
	}
	if err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, ref store.Ref) ([]byte, error) {
	file, info, err := s.openFile(ctx, ref)
	if err != nil {
		return nil, explain(ref, err)
	}
	defer file.Close()
	if info.Size() > store.MaxGetBytes {
		return nil, fault.New(fault.TooLarge, "%s: %d bytes are too many to hold in memory", ref, info.Size())
	}
	data := make([]byte, info.Size())
	_, err = file.ReadAt(data, 0)
	if errors.Is(err, io.EOF) {
		return nil, store.Changed(ref)
	}
	if err != nil {
		return nil, explain(ref, err)
	}
	// The change time is not compared: it moves when a writer drops the draft's name.
	now, err := file.Stat()
	if err != nil {
		return nil, explain(ref, err)
	}
	if !sameContent(info, now) {
		return nil, store.Changed(ref)
	}
	return data, nil
}

func (s *Store) openFile(ctx context.Context, ref store.Ref) (*os.File, fs.FileInfo, error) {
	l, err := s.locateFile(ctx, ref)
	if err != nil {
		return nil, nil, err
	}
	if file, info := openRegularDirectly(ref.Path()); file != nil {
		return file, info, nil
	}
	for ctx.Err() == nil {
		found, err := s.find(ctx, l)
		if err != nil {
			return nil, nil, err
		}
		file, err := found.parent.OpenFile(found.name, toRead, 0)
		found.parent.Close()
		if err != nil {
			return nil, nil, err
		}
		info, err := file.Stat()
		if err == nil && os.SameFile(info, found.info) && info.Mode().IsRegular() {
			return file, info, nil
		}
		file.Close()
		if err != nil {
			return nil, nil, err
		}
		// The file was replaced between the two looks, so its successor needs the same checks.
	}
	return nil, nil, ctx.Err()
}

// awaitNextTick waits until a file's last change is a whole tick of the file system's clock ago.
// A second write within that tick would leave the ETag as it is, so bytes read earlier might not
// be the ones that the ETag comes to stand for.
func awaitNextTick(ctx context.Context, info fs.FileInfo) {
	changed, _ := changeTimeAndInode(info)
	tick := 10 * time.Millisecond
	if changed.Nanosecond() == 0 { // FAT and some shares count in seconds, or twos of them
		tick = 2 * time.Second
	}
	age := time.Since(changed)
	if age.Abs() >= tick { // a time far ahead is a share's wrong clock, which waiting cannot help
		return
	}
	select {
	case <-time.After(tick - age):
	case <-ctx.Done():
	}
}

func (r *reader) holdIfSmall() error {
	if r.Size() > maxHeld {
		return nil
	}
	r.data = r.store.buffers.Get(int(r.Size()))[:r.Size()]
	_, err := r.readFile(r.data, 0)
	r.file.Close()
	r.file = nil
	return err
}

func (r *reader) readFile(p []byte, offset int64) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, explain(r.object.Ref, err)
	}
	n, readErr := r.file.ReadAt(p, offset)
	info, err := r.file.Stat()
	switch {
	case err != nil:
		return 0, explain(r.object.Ref, err)
	case ETag(info) != r.object.ETag:
		return 0, store.Changed(r.object.Ref)
	case errors.Is(readErr, io.EOF) && offset+int64(n) < r.Size():
		return 0, store.Changed(r.object.Ref) // a share's client may not know yet that the file was cut
	case errors.Is(readErr, io.EOF):
		return n, io.EOF
	}
	return n, explain(r.object.Ref, readErr)
}

func (r *reader) ReadAt(p []byte, offset int64) (int, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	switch {
	case offset < 0:
		return 0, fs.ErrInvalid
	case r.file != nil:
		return r.readFile(p, offset)
	case r.data != nil:
		return bytes.NewReader(r.data).ReadAt(p, offset)
	}
	return 0, fs.ErrClosed
}

func (r *reader) Object() store.Object { return r.object }
func (r *reader) Size() int64          { return r.object.Size }
func (r *reader) Bytes() []byte        { return r.data }

func (r *reader) Close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.file != nil {
		r.file.Close()
	}
	r.store.buffers.Put(r.data)
	r.file, r.data = nil, nil
	return nil
}
