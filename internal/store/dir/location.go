package dir

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// location is a file or folder inside one of the named folders.
//
// The top folder is opened by its path, which is trusted because the config gives it. From there
// down, each folder is opened through its parent's handle and must not be a link, so nothing
// that is renamed or linked meanwhile can lead elsewhere. direct.go has a short cut.
type location struct {
	ref  store.Ref
	top  store.Ref
	own  bool   // top is the log's or the staging folder
	path string // below top, with forward slashes; "." is top itself
}

// locate finds the named folder that holds ref.
func (s *Store) locate(ctx context.Context, ref store.Ref) (location, error) {
	if err := ctx.Err(); err != nil {
		return location{}, explain(ref, err)
	}
	folders := s.folders.Load()
	top, found := store.Folders{Shared: folders.Shared, Own: folders.Own}.Innermost(ref)
	if !found {
		for _, inner := range folders.Inner { // the outermost, inside which the others can be made
			if inner.Holds(ref.Join("")) && (!found || inner.Holds(top)) {
				top, found = inner, true
			}
		}
	}
	if !found {
		return location{}, store.Outside(ref)
	}
	l := location{ref: ref, top: top, own: slices.Contains(folders.Own, top), path: "."}
	below := ref.Join("").Key[len(top.Key):]
	if below == "" {
		return l, nil
	}
	l.path = strings.TrimSuffix(below, "/")
	if _, err := filepath.Localize(l.path); err != nil || l.path == "." {
		return location{}, fault.New(fault.Forbidden, `%s has an empty, "." or ".." part, or one that no file can be named`, ref).
			WithHint("give the file a plain name")
	}
	if slices.ContainsFunc(strings.Split(l.path, "/"), store.IsReserved) {
		return location{}, fault.New(fault.Forbidden, "%s: names that start with %s are Signmill's own", ref, store.ReservedPrefix).
			WithHint("give the file another name")
	}
	return l, nil
}

// locateFile is locate for a ref that must name a file.
func (s *Store) locateFile(ctx context.Context, ref store.Ref) (location, error) {
	l, err := s.locate(ctx, ref)
	if err == nil && (ref.IsPrefix() || l.path == ".") {
		return l, errFolder
	}
	return l, err
}

// at returns another location under the same top folder.
func (l location) at(path string) location {
	l.path, l.ref = path, l.top
	if path != "." {
		l.ref = l.top.Join(path)
	}
	return l
}

func (l location) join(name string) location { return l.at(path.Join(l.path, name)) }
func (l location) parent() location          { return l.at(path.Dir(l.path)) }
func (l location) name() string              { return path.Base(l.path) }

// parts returns the names on the way down from the top folder.
func (l location) parts() []string {
	if l.path == "." {
		return nil
	}
	return strings.Split(l.path, "/")
}

// openTop opens the named folder. If people's folder is missing, that is like a missing bucket.
func (l location) openTop() (*os.Root, error) {
	top, err := os.OpenRoot(l.top.Path())
	if err == nil {
		return top, nil
	}
	info, statErr := os.Stat(l.top.Path())
	if statErr == nil && !info.IsDir() || isAbsent(err) && !l.own {
		return nil, missingFolder(l.top.Path())
	}
	return nil, err
}

func (l location) openParent() (*os.Root, error) { return l.parent().openFolder() }

func (l location) openFolder() (*os.Root, error) {
	folder, err := l.openTop()
	if err != nil {
		return nil, err
	}
	for _, name := range l.parts() {
		child, _, err := openChild(folder, name)
		folder.Close()
		if err != nil {
			return nil, err
		}
		folder = child
	}
	return folder, nil
}

var errReplaced = errors.New("a folder was replaced while it was being opened")

// openChild opens a folder's subfolder, and refuses a link to one.
func openChild(parent *os.Root, name string) (child *os.Root, info fs.FileInfo, err error) {
	for range folderAttempts {
		child, info, err = openChildOnce(parent, name)
		if !errors.Is(err, errReplaced) {
			break
		}
	}
	return child, info, err
}

func openChildOnce(parent *os.Root, name string) (*os.Root, fs.FileInfo, error) {
	info, err := parent.Lstat(name)
	switch {
	case err != nil:
		return nil, nil, err
	case isLink(info):
		return nil, nil, errLink
	case !info.IsDir():
		return nil, nil, syscall.ENOTDIR
	}
	child, err := parent.OpenRoot(name)
	if err != nil {
		return nil, nil, err
	}
	opened, err := child.Stat(".")
	if err == nil && !os.SameFile(info, opened) {
		err = errReplaced
	}
	if err != nil {
		child.Close()
		return nil, nil, err
	}
	return child, info, nil
}

func isLink(info fs.FileInfo) bool { return info.Mode()&fs.ModeSymlink != 0 }

// foundFile is a regular file in an open folder, which the caller closes.
type foundFile struct {
	parent *os.Root
	name   string
	info   fs.FileInfo
}

// statFile describes the regular file that find would find.
func (s *Store) statFile(ctx context.Context, ref store.Ref) (fs.FileInfo, error) {
	l, err := s.locateFile(ctx, ref)
	if err != nil {
		return nil, err
	}
	if info := statDirectly(ref.Path()); info != nil {
		return info, requireRegular(info)
	}
	found, err := s.find(ctx, l)
	if err != nil {
		return nil, err
	}
	found.parent.Close()
	return found.info, nil
}

// find looks up a file for reading. It follows links that stay within their named folder.
func (s *Store) find(ctx context.Context, l location) (foundFile, error) {
	found, err := l.lookUp()
	if !errors.Is(err, errLink) {
		return found, err
	}
	target, err := s.resolve(ctx, l)
	if err != nil {
		return foundFile{}, err
	}
	return target.lookUp()
}

func (l location) lookUp() (foundFile, error) {
	parent, err := l.openParent()
	if err != nil {
		return foundFile{}, err
	}
	info, err := parent.Lstat(l.name())
	if err == nil {
		err = requireRegular(info)
	}
	if err != nil {
		parent.Close()
		return foundFile{}, err
	}
	return foundFile{parent, l.name(), info}, nil
}

func requireRegular(info fs.FileInfo) error {
	switch {
	case isLink(info):
		return errLink
	case info.IsDir():
		return errFolder
	case !info.Mode().IsRegular():
		return errSpecial
	}
	return nil
}

// resolve returns where the links in a location lead. Both ends must have the same innermost
// named folder, so that no link leads from one tenant's folder to another's, or into the log.
//
// A link that leads nowhere gets the same answer as one that leads out. Otherwise the answer
// would tell which files exist outside.
func (s *Store) resolve(ctx context.Context, l location) (location, error) {
	top, err := filepath.EvalSymlinks(l.top.Path())
	if err != nil {
		return location{}, err
	}
	resolved, rest := l.ref.Path(), ""
	for { // what is missing beyond the last link is only a missing file
		if _, err := os.Lstat(resolved); !isAbsent(err) || resolved == l.top.Path() {
			break
		}
		rest = filepath.Join(filepath.Base(resolved), rest)
		resolved = filepath.Dir(resolved)
	}
	resolved, err = filepath.EvalSymlinks(resolved)
	if err != nil {
		return location{}, errLinkOut
	}
	below, err := filepath.Rel(top, filepath.Join(resolved, rest))
	if err != nil {
		return location{}, errLinkOut
	}
	target, err := s.locate(ctx, l.at(filepath.ToSlash(below)).ref)
	if err != nil {
		return location{}, errLinkOut
	}
	from, _ := s.folders.Load().Innermost(l.ref)
	to, _ := s.folders.Load().Innermost(target.ref)
	if from != to {
		return location{}, errLinkOut
	}
	return target, nil
}
