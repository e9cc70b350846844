// Package dir is the [store.Store] in folders, on a local disk or on a share.
//
// Start with [New]. An object is a plain file, and nothing else is left beside it: its ETag comes
// from what the file system says about it, and its metadata is kept in a separate state folder.
// No extended attributes are used. A write is synced under no name, or a hidden one, and then
// given its name in one step; writer.go has the order.
package dir

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"path"
	"sync/atomic"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// Store keeps objects in the folders that it is given, and reaches no others.
type Store struct {
	folders atomic.Pointer[store.Folders]
	records *records
	synced  syncedFolders
	buffers store.Buffers

	writers  atomic.Int64 // those that have not ended
	held     heldFolders
	securing groups[*unsecured]

	// Tests set these, to take the path of a share and to fail or crash after each step of a write.
	namedDrafts bool
	afterStep   func(step string) error
}

// New returns the store of some folders. It does not touch them.
func New(folders store.Folders) *Store {
	s := &Store{records: &records{path: folders.State}, afterStep: func(string) error { return nil }}
	s.held.latest = map[string]*heldFolder{}
	s.held.writers = map[string]int64{}
	s.SetFolders(folders)
	return s
}

// SetFolders changes which folders can be reached. The state folder stays.
func (s *Store) SetFolders(folders store.Folders) { s.folders.Store(&folders) }

// Stat implements [store.Store].
func (s *Store) Stat(ctx context.Context, ref store.Ref) (store.Object, error) {
	info, err := s.statFile(ctx, ref)
	if err != nil {
		return store.Object{}, explain(ref, err)
	}
	return s.describe(ref, info)
}

// describe returns a file as an object, with its metadata.
func (s *Store) describe(ref store.Ref, info fs.FileInfo) (store.Object, error) {
	object := objectOf(ref, info)
	var err error
	object.Metadata, err = s.records.read(ref, info)
	return object, explain(ref, err)
}

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, ref store.Ref) error {
	at, err := s.locateFile(ctx, ref)
	if err == nil {
		err = s.remove(at)
	}
	if isAbsent(err) {
		return nil
	}
	return explain(ref, err)
}

func (s *Store) remove(at location) error {
	parent, err := at.openParent()
	if err != nil {
		return err
	}
	defer parent.Close()
	info, err := parent.Lstat(at.name())
	if err != nil || info.IsDir() {
		return err
	}
	if err := parent.Remove(at.name()); err != nil {
		return err
	}
	s.records.remove(at.ref, info)
	if at.own {
		at.removeEmptyParents()
	}
	return nil
}

// Check implements [store.Store].
func (s *Store) Check(ctx context.Context, ref store.Ref) error {
	at, err := s.locate(ctx, ref)
	if err != nil {
		return err
	}
	top, err := at.openTop()
	if isAbsent(err) { // one of Signmill's own, which the first write makes
		return nil
	}
	if err != nil {
		return explain(ref, err)
	}
	return top.Close()
}

// Probe implements [store.Store]. It makes no folder in one of people's, and leaves no file.
func (s *Store) Probe(ctx context.Context, prefix store.Ref) error {
	at, err := s.locate(ctx, prefix)
	if err != nil {
		return err
	}
	at = at.nearestFolder().join(draftPrefix + "probe-" + rand.Text())
	defer s.remove(at) //nolint:errcheck // a file that stays is hidden, and Sweep finds it
	write := func(text string) error {
		w := s.newWriter(ctx, prefix, at, store.CreateOptions{Metadata: map[string]string{"probe": text}})
		_, _ = w.Write([]byte(text)) // Commit reports what went wrong
		return w.Commit()
	}
	if err := write("first"); err != nil {
		return err
	}
	err = write("the second")
	if fault.CodeOf(err) == fault.DestinationExists {
		return nil
	}
	if err != nil {
		return err
	}
	return explain(prefix, errNotCreateOnly)
}

// nearestFolder returns the location itself if it is a folder, or else its closest parent that is.
func (l location) nearestFolder() location {
	for ; l.path != "."; l = l.at(path.Dir(l.path)) {
		folder, err := l.openFolder()
		if err == nil {
			folder.Close()
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return l
}
