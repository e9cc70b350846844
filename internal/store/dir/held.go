package dir

import (
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
)

// heldFolder is a folder that is open for as long as anyone writes to it. Its writers share the
// handles, which spares each the way down from the top folder, and they share their syncs.
type heldFolder struct {
	*os.Root
	file *os.File // the same folder, for the calls that os.Root lacks
	info fs.FileInfo

	path  string
	users atomic.Int64 // changed only under heldFolders.mu
	syncs groups[*error]
}

// heldFolders has the folder that each path led to when it was last opened for writing.
type heldFolders struct {
	mu     sync.Mutex
	byPath map[string]*heldFolder
}

// holdFolder is makeFolder for a writer, who must release the folder.
func (s *Store) holdFolder(l location) (*heldFolder, error) {
	path := l.ref.Path()
	if info := statDirectly(path); info != nil {
		if held := s.held.join(path, info, nil); held != nil {
			return held, nil
		}
	}
	root, err := s.makeFolder(l)
	if err != nil {
		return nil, err
	}
	opened := &heldFolder{Root: root, path: path}
	opened.file, err = root.Open(".")
	if err == nil {
		opened.info, err = opened.file.Stat()
	}
	if err != nil {
		opened.close()
		return nil, err
	}
	held := s.held.join(path, opened.info, opened)
	if held != opened {
		opened.close()
	}
	return held, nil
}

// join returns the folder that is held under a path, if it is the one that the path leads to now.
// If it is not, a fresh one takes its place. Without a fresh one, join then returns nil.
func (h *heldFolders) join(path string, now fs.FileInfo, fresh *heldFolder) *heldFolder {
	h.mu.Lock()
	defer h.mu.Unlock()
	held := h.byPath[path]
	if held == nil || !os.SameFile(held.info, now) {
		if fresh == nil {
			return nil
		}
		held = fresh
		h.byPath[path] = fresh
	}
	held.users.Add(1)
	return held
}

// release closes a folder once its last writer has left, so that an idle worker keeps no disk busy.
func (h *heldFolders) release(held *heldFolder) {
	h.mu.Lock()
	last := held.users.Add(-1) == 0
	if last && h.byPath[held.path] == held {
		delete(h.byPath, held.path)
	}
	h.mu.Unlock()
	if last {
		held.close()
	}
}

func (f *heldFolder) close() {
	f.file.Close()
	f.Close()
}

// sync is syncFolder, shared with the folder's other writers.
func (f *heldFolder) sync() (err error) {
	f.syncs.join("", &err, f.users.Load(), func(results []*error) {
		synced := syncFolder(f.Root)
		for _, result := range results {
			*result = synced
		}
	})
	return err
}
