package pack

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

// concurrentReads hides a store's round trips when files are small.
const concurrentReads = 8

// Files is a set of files, such as a folder or a prefix in a store.
type Files interface {
	// List returns the path of every file, in any order, relative and with slashes. It fails
	// rather than leave anything out.
	List(ctx context.Context) ([]string, error)

	// Open reads a file that List named. It is called from several goroutines. The caller puts the
	// path before its error.
	Open(ctx context.Context, path string) (io.ReadCloser, error)
}

// Dir is the set of all files in a folder, such as an [os.DirFS], hidden ones included. It
// refuses a symbolic link, whose target could change without a trace in the folder.
func Dir(folder fs.FS) Files { return dir{folder} }

type dir struct{ fs fs.FS }

func (d dir) List(ctx context.Context) (paths []string, err error) {
	err = fs.WalkDir(d.fs, ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return unreadable(err)
		case entry.Type().IsRegular():
			paths = append(paths, path)
		case !entry.IsDir():
			return fault.New(fault.UnsupportedDocument, "%q is a link or a device", path).WithHint("put the file itself there, or remove it: only ordinary files can be signed together")
		}
		return ctx.Err()
	})
	return paths, err
}

func (d dir) Open(_ context.Context, path string) (io.ReadCloser, error) {
	f, err := d.fs.Open(path)
	if err != nil {
		return nil, unreadable(err)
	}
	return f, nil
}

func unreadable(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fault.Or(fault.AccessDenied, err)
	}
	return fault.Or(fault.SourceNotFound, err)
}

// list returns the paths that a manifest must name, in its order.
func list(ctx context.Context, files Files) ([]string, error) {
	all, err := files.List(ctx)
	if err != nil {
		return nil, err
	}
	var paths []string
	for _, path := range all {
		if !fs.ValidPath(path) || path == "." {
			return nil, fault.New(fault.UnsupportedDocument, "%q cannot be a path in a pack", path).
				WithHint(`a path is UTF-8, with no part that is empty, "." or ".."`)
		}
		if path != formats.PackManifest {
			paths = append(paths, path)
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths), nil
}

func describe(ctx context.Context, files Files, paths []string) ([]file, error) {
	described := make([]file, len(paths))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(concurrentReads)
	for i, path := range paths {
		group.Go(func() (err error) {
			described[i], err = describeOne(ctx, files, path)
			if err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			return nil
		})
	}
	return described, group.Wait()
}

func describeOne(ctx context.Context, files Files, path string) (file, error) {
	if err := ctx.Err(); err != nil {
		return file{}, err
	}
	r, err := files.Open(ctx, path)
	if err != nil {
		return file{}, err
	}
	defer r.Close()
	hash := sha256.New()
	size, err := io.Copy(hash, r)
	return file{path, size, hex.EncodeToString(hash.Sum(nil))}, err
}
