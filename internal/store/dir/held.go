package dir

import (
	"io/fs"
	"os"
	"strconv"
	"sync"
)

// heldFolder is a folder that is open for as long as anyone writes to it.
type heldFolder struct {
	*os.Root
	file *os.File // the same folder, for the calls that os.Root lacks
	info fs.FileInfo
	path string

	users int // guarded by heldFolders.mu
}

// heldFolders lets the writers in a folder share its syncs. On a local disk they share its handles
// too, which spares each the way down from the top folder. On a share an old handle may be dead,
// with a new folder under its inode's number, so there each writer opens its own.
type heldFolders struct {
	mu      sync.Mutex
	latest  map[string]*heldFolder // by path
	writers map[string]int64       // by path

	syncs groups[*error]
}

// holdFolder is makeFolder for a writer, who must release the folder.
func (s *Store) holdFolder(l location) (*heldFolder, error) {
	path := l.ref.Path()
	if held := s.held.share(path); held != nil {
		return held, nil
	}
	root, err := s.makeFolder(l)
	if err != nil {
		return nil, err
	}
	opened := &heldFolder{Root: root, path: path, users: 1}
	opened.file, err = root.Open(".")
	if err == nil {
		opened.info, err = opened.file.Stat()
	}
	if err != nil {
		opened.close()
		return nil, err
	}
	s.held.add(opened)
	return opened, nil
}

// share returns another writer's folder, if a path still leads to it without a link, and else nil.
func (h *heldFolders) share(path string) *heldFolder {
	now := statDirectly(path)
	h.mu.Lock()
	defer h.mu.Unlock()
	held := h.latest[path]
	if now == nil || held == nil || !os.SameFile(held.info, now) {
		return nil
	}
	held.users++
	h.writers[path]++
	return held
}

func (h *heldFolders) add(opened *heldFolder) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.latest[opened.path] = opened
	h.writers[opened.path]++
}

// release closes a folder once its last writer has left, so that an idle worker keeps no disk busy.
func (h *heldFolders) release(held *heldFolder) {
	h.mu.Lock()
	held.users--
	last := held.users == 0
	if last && h.latest[held.path] == held {
		delete(h.latest, held.path)
	}
	h.writers[held.path]--
	if h.writers[held.path] == 0 {
		delete(h.writers, held.path)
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
func (h *heldFolders) sync(held *heldFolder) (err error) {
	h.mu.Lock()
	writers := h.writers[held.path]
	h.mu.Unlock()
	_, inode := changeTimeAndInode(held.info) // the path alone may have passed to another folder meanwhile
	h.syncs.join(held.path+" "+strconv.FormatUint(inode, 10), &err, writers, func(results []*error) {
		synced := syncFolder(held.Root)
		for _, result := range results {
			*result = synced
		}
	})
	return err
}
