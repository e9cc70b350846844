package dir

import (
	"context"
	"errors"
	"io/fs"
	"syscall"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

const (
	// bufferSize is how much is collected for one write to the disk. A smaller object touches
	// the disk only when it is committed.
	bufferSize = 256 << 10

	// folderAttempts is how often a folder is made. Deleting the last staged file in a folder
	// removes it, and that can happen just as another file is about to arrive.
	folderAttempts = 10
)

// writer makes one file.
type writer struct {
	ctx   context.Context
	store *Store
	ref   store.Ref
	at    location
	opts  store.CreateOptions

	buffer []byte
	folder *heldFolder // nil until the draft is started
	draft  *draft
	err    error // why nothing more can be written
	etag   string
	ended  bool
}

// Create implements [store.Store].
func (s *Store) Create(ctx context.Context, ref store.Ref, opts store.CreateOptions) store.Writer {
	at, err := s.locateFile(ctx, ref)
	if err == nil && !opts.RetainUntil.IsZero() {
		err = fault.New(fault.InvalidRequest, "%s: a folder cannot lock its files", ref).WithHint("retention needs a bucket that has Object Lock enabled")
	}
	w := s.newWriter(ctx, ref, at, opts)
	w.err = explainWrite(ref, err)
	return w
}

// newWriter returns a writer of the file at a location. Its messages name ref.
func (s *Store) newWriter(ctx context.Context, ref store.Ref, at location, opts store.CreateOptions) *writer {
	s.writers.Add(1)
	return &writer{ctx: ctx, store: s, ref: ref, at: at, opts: opts}
}

// Put implements [store.Store].
func (s *Store) Put(ctx context.Context, ref store.Ref, data []byte, opts store.CreateOptions) error {
	w := s.Create(ctx, ref, opts)
	_, _ = w.Write(data) // Commit reports what went wrong
	return w.Commit()
}

func (w *writer) Write(p []byte) (int, error) {
	written := 0
	for w.err == nil && written < len(p) {
		if w.buffer == nil {
			w.buffer = w.store.buffers.Get(bufferSize)
		}
		if len(w.buffer) == bufferSize {
			w.err = explainWrite(w.ref, w.flush())
			continue
		}
		n := min(len(p)-written, bufferSize-len(w.buffer))
		w.buffer = append(w.buffer, p[written:written+n]...)
		written += n
	}
	return written, w.err
}

// flush moves the buffer to the draft.
func (w *writer) flush() error {
	if err := w.ctx.Err(); err != nil {
		return err
	}
	if w.draft == nil {
		if err := w.inFolder(w.startDraft); err != nil {
			return err
		}
	}
	if _, err := w.draft.file.Write(w.buffer); err != nil {
		return err
	}
	w.buffer = w.buffer[:0]
	return w.store.afterStep("write")
}

func (w *writer) startDraft() (err error) {
	w.draft, err = newDraft(w.folder, w.at.name(), w.store.namedDrafts)
	return err
}

// inFolder runs a step that needs the file's folder, and makes that folder if it is missing.
func (w *writer) inFolder(step func() error) (err error) {
	for range folderAttempts {
		if w.folder == nil {
			w.folder, err = w.store.holdFolder(w.at.parent())
		}
		if w.folder != nil {
			err = step()
		}
		if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if w.folder != nil {
			w.store.held.release(w.folder)
			w.folder = nil
		}
	}
	return err
}

// Commit implements [store.Writer].
func (w *writer) Commit() error {
	defer w.Abort()
	if w.err != nil {
		return w.err
	}
	return explainWrite(w.ref, w.commit())
}

// commit takes its steps in an order that makes a crash between any two harmless: the bytes and
// the metadata are both on the disk before the file has its name.
func (w *writer) commit() error {
	if err := w.flush(); err != nil {
		return err
	}
	if err := w.draft.finish(w.folder); err != nil {
		return err
	}
	if err := w.secure(); err != nil {
		return err
	}
	defer w.settle(w.draft.info)
	if err := w.store.afterStep("record"); err != nil {
		return err
	}

	if err := w.inFolder(w.publish); err != nil {
		return err
	}
	if err := w.store.afterStep("publish"); err != nil {
		return err
	}

	w.draft.discard(w.folder)
	if err := w.store.afterStep("discard"); err != nil {
		return err
	}
	return w.store.held.sync(w.folder)
}

// publish gives the draft the file's name, as far as the options allow.
func (w *writer) publish() error {
	if err := w.ctx.Err(); err != nil {
		return err
	}
	if w.opts.Replace != "" {
		return w.replaceVersion()
	}
	err := w.draft.create(w.folder, w.at.name())
	if !errors.Is(err, fs.ErrExist) {
		return err
	}
	old, err := w.occupant()
	if err != nil {
		return err
	}
	if w.opts.Overwrite {
		return w.replace(old)
	}
	// The caller may come to rely on that file, whose writer may have died before syncing its name.
	if err := syncFolder(w.folder.Root); err != nil {
		return err
	}
	return store.Exists(w.ref)
}

// replaceVersion replaces the file only if it is the version that the options name. No file
// system does that in one step, so Signmill's processes take turns.
func (w *writer) replaceVersion() error {
	unlock, err := w.store.records.lock(w.ctx, w.at.ref)
	if err != nil {
		return err
	}
	defer unlock()
	old, err := w.occupant()
	if errors.Is(err, fs.ErrNotExist) || err == nil && ETag(old) != w.opts.Replace {
		return store.Exists(w.ref)
	}
	if err != nil {
		return err
	}
	return w.replace(old)
}

func (w *writer) replace(old fs.FileInfo) error {
	if err := w.draft.nameIt(w.folder, w.at.name()); err != nil {
		return err
	}
	if err := w.store.afterStep("name"); err != nil {
		return err
	}
	if err := w.draft.replace(w.folder, w.at.name()); err != nil {
		return err
	}
	// The old file needs its metadata for as long as a power cut could bring it back.
	if err := w.store.held.sync(w.folder); err != nil {
		return err
	}
	if !sameContent(old, w.draft.info) { // or the record is the new file's too
		w.store.records.remove(w.at.ref, old)
	}
	return nil
}

// occupant describes the file that has the name. Anything but a regular file is an error.
func (w *writer) occupant() (fs.FileInfo, error) {
	info, err := w.folder.Lstat(w.at.name())
	if err != nil {
		return nil, err
	}
	return info, requireRegular(info)
}

// settle notes the ETag if the file is this writer's, and drops the metadata if it is not. It
// looks rather than trusts an error, because a share can report a failure for what it has done.
func (w *writer) settle(written fs.FileInfo) {
	w.etag = ETag(written) // matches nothing, if the file has been replaced already
	if w.folder == nil {
		return
	}
	there, err := w.folder.Lstat(w.at.name())
	if err == nil && sameContent(there, written) {
		w.etag = ETag(there)
	} else if len(w.opts.Metadata) > 0 && (err == nil || isAbsent(err) || errors.Is(err, syscall.ENAMETOOLONG)) {
		w.store.records.remove(w.at.ref, written)
	}
}

func (w *writer) ETag() string { return w.etag }

// Abort implements [store.Writer].
func (w *writer) Abort() {
	if w.ended {
		return
	}
	w.ended = true
	w.store.writers.Add(-1)
	if w.draft != nil {
		w.draft.discard(w.folder)
	}
	if w.folder != nil {
		w.store.held.release(w.folder)
	}
	w.store.buffers.Put(w.buffer)
	w.buffer, w.folder, w.draft, w.err = nil, nil, nil, fs.ErrClosed
}
