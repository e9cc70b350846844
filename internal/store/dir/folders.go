package dir

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"github.com/signmill/signmill/internal/durable"
)

// Files and folders get every permission that the umask allows, as those of other programs do.
// Signmill's own top folders are closed to anyone outside the group.
const (
	fileMode   = 0o666
	folderMode = 0o777
	ownMode    = 0o770
)

// makeFolder opens a folder, and makes those on its way that are missing. Once it returns, a
// power cut cannot take any of them away.
func (s *Store) makeFolder(l location) (*os.Root, error) {
	folder, err := l.openTop()
	if isAbsent(err) {
		if err := makeOwnFolder(l.top.Path()); err != nil {
			return nil, err
		}
		folder, err = l.openTop()
	}
	if err != nil {
		return nil, err
	}
	for _, name := range l.parts() {
		child, err := s.makeChild(folder, name)
		folder.Close()
		if err != nil {
			return nil, err
		}
		folder = child
	}
	return folder, nil
}

func (s *Store) makeChild(parent *os.Root, name string) (*os.Root, error) {
	child, info, err := openChild(parent, name)
	missing := errors.Is(err, fs.ErrNotExist)
	if missing {
		if err := parent.Mkdir(name, folderMode); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
		child, info, err = openChild(parent, name)
	}
	if err != nil {
		return nil, err
	}
	// Another writer may have made the folder a moment ago, and not have synced it yet.
	if missing || !s.synced.has(child.Name(), info) {
		if err := syncFolder(parent); err != nil {
			child.Close()
			return nil, err
		}
		s.synced.add(child.Name(), info)
	}
	return child, nil
}

// makeOwnFolder makes one of Signmill's own folders, but not its parent: a missing parent is
// more likely a disk that is not mounted.
func makeOwnFolder(path string) error {
	err := os.Mkdir(path, ownMode)
	if isAbsent(err) {
		return missingFolder(filepath.Dir(path))
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return durable.SyncDir(filepath.Dir(path))
}

// syncFolder waits until the names in a folder are on the disk.
func syncFolder(folder *os.Root) error {
	if runtime.GOOS == "windows" { // which has no such call
		return nil
	}
	file, err := folder.Open(".")
	if err != nil {
		return err
	}
	defer file.Close()
	return durable.SyncOpenDir(file)
}

// removeEmptyParents removes the folders that a deleted file leaves empty, up to the top one.
func (l location) removeEmptyParents() {
	top, err := l.openTop()
	if err != nil {
		return
	}
	defer top.Close()
	for folder := l.parent(); folder.path != "."; folder = folder.parent() {
		if top.Remove(folder.path+"/") != nil { // the slash spares a file that has taken the name
			return
		}
	}
}

// syncedFolders remembers folders whose names are on the disk, which saves a sync for each write.
type syncedFolders struct {
	mu    sync.Mutex
	known map[string]fs.FileInfo
}

func (f *syncedFolders) has(path string, info fs.FileInfo) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	known, ok := f.known[path]
	return ok && os.SameFile(known, info)
}

func (f *syncedFolders) add(path string, info fs.FileInfo) {
	const limit = 1024
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.known == nil || len(f.known) == limit {
		f.known = map[string]fs.FileInfo{}
	}
	f.known[path] = info
}
