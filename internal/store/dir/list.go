package dir

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/signmill/signmill/internal/store"
)

// ListBy implements [store.Store]. A folder has no pages.
func (s *Store) ListBy(ctx context.Context, prefix store.Ref, after string, _ int) iter.Seq2[store.Object, error] {
	return s.List(ctx, prefix, after)
}

// List implements [store.Store]. It leaves out Signmill's own files, devices, pipes and sockets,
// and does not descend through links. It does yield a link that leads out of its folder, so that
// the link is refused by name when it is opened, and is not lost in silence.
func (s *Store) List(ctx context.Context, prefix store.Ref, after string) iter.Seq2[store.Object, error] {
	return func(yield func(store.Object, error) bool) {
		start := prefix
		if _, err := s.locate(ctx, store.Ref{Bucket: prefix.Bucket, Key: folderKey(prefix)}); err == nil {
			start.Key = folderKey(prefix)
		}
		folder, err := s.openForListing(ctx, start)
		if isAbsent(err) {
			return
		}
		if err == nil {
			defer folder.Close()
			l := listing{ctx: ctx, store: s, prefix: prefix.Key, after: after, yield: yield}
			err = l.walk(folder, start.Join(""))
		}
		if err != nil && !errors.Is(err, errStopped) {
			yield(store.Object{}, explain(prefix, err))
		}
	}
}

// folderKey returns a prefix's key up to its last slash.
func folderKey(prefix store.Ref) string {
	folder, _ := path.Split(prefix.Key)
	return folder
}

func (s *Store) openForListing(ctx context.Context, ref store.Ref) (*os.Root, error) {
	l, err := s.locate(ctx, ref)
	if err != nil {
		return nil, err
	}
	folder, err := l.openFolder()
	if !errors.Is(err, errLink) {
		return folder, err
	}
	target, err := s.resolve(ctx, l)
	if err != nil {
		return nil, err
	}
	return target.openFolder()
}

var errStopped = errors.New("the caller has seen enough")

// listing is one walk. It holds the names of the folders that it is in, and nothing else.
type listing struct {
	ctx           context.Context
	store         *Store
	prefix, after string
	yield         func(store.Object, error) bool
}

func (l *listing) walk(folder *os.Root, ref store.Ref) error {
	names, err := readNames(folder)
	if err != nil {
		return explain(ref, err)
	}
	names = slices.DeleteFunc(names, func(name string) bool { return store.IsReserved(name) || !l.mayYield(ref.Key+name) })
	sortAsKeys(folder, names)
	for _, name := range names {
		if err := l.ctx.Err(); err != nil {
			return err
		}
		name = strings.TrimSuffix(name, "/")
		if err := l.visit(folder, name, ref.Join(name)); err != nil {
			return err
		}
	}
	return nil
}

// mayYield reports whether a file with this key, or any in a folder with it, is to be listed.
func (l *listing) mayYield(key string) bool {
	return strings.HasPrefix(key, l.prefix) && (key+"/" > l.after || strings.HasPrefix(l.after, key+"/"))
}

func (l *listing) visit(folder *os.Root, name string, ref store.Ref) error {
	info, err := folder.Lstat(name)
	if errors.Is(err, fs.ErrNotExist) { // removed since the folder was read
		return nil
	}
	if err != nil {
		return explain(ref, err)
	}
	if info.IsDir() {
		return l.descend(folder, name, ref.Join(""))
	}
	if isLink(info) {
		target, err := l.store.statFile(l.ctx, ref)
		if errors.Is(err, errFolder) || errors.Is(err, errSpecial) {
			return nil
		}
		if err == nil {
			info = target
		}
	} else if !info.Mode().IsRegular() {
		return nil
	}
	if ref.Key > l.after && !l.yield(objectOf(ref, info), nil) {
		return errStopped
	}
	return nil
}

func (l *listing) descend(parent *os.Root, name string, ref store.Ref) error {
	folder, _, err := openChild(parent, name)
	// Only root may enter the lost+found at the top of a disk.
	if isAbsent(err) || name == "lost+found" && errors.Is(err, fs.ErrPermission) {
		return nil
	}
	if err != nil {
		return explain(ref, err)
	}
	defer folder.Close()
	return l.walk(folder, ref)
}

func readNames(folder *os.Root) ([]string, error) {
	file, err := folder.Open(".")
	if err != nil {
		return nil, err
	}
	defer file.Close()
	names, err := file.Readdirnames(-1)
	if errors.Is(err, fs.ErrNotExist) { // removed since it was opened
		return nil, nil
	}
	return names, err
}

// sortAsKeys puts a folder's names in the order of their keys, in which the files of a subfolder
// "a" come after "a.pdf", because "." sorts before "/". Only a name that starts the next one can
// be affected, so only those are looked at. A slash is added to those that are folders.
func sortAsKeys(folder *os.Root, names []string) {
	slices.Sort(names)
	for i := 0; i+1 < len(names); i++ {
		if !strings.HasPrefix(names[i+1], names[i]) {
			continue
		}
		if info, err := folder.Lstat(names[i]); err == nil && info.IsDir() {
			names[i] += "/"
		}
	}
	slices.Sort(names)
}
