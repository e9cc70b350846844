package standalone

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
)

// CheckFolders returns the absolute paths of the folders that jobs are to reach, without repeats.
// It changes nothing, so dir need not exist yet. A read-only folder gets a notice, not an error,
// since it can still hold sources.
func CheckFolders(dir string, folders []string, notices io.Writer) ([]string, error) {
	var checked []string
	writable := len(folders) == 0
	for _, folder := range folders {
		folder, err := filepath.Abs(folder)
		if err != nil {
			return nil, err
		}
		if err := checkFolder(dir, folder); err != nil {
			return nil, err
		}
		if slices.Contains(checked, folder) {
			continue
		}
		checked = append(checked, folder)
		if err := unix.Access(folder, unix.W_OK); err != nil {
			fmt.Fprintf(notices, "warning: %s is read-only (%v), so it can hold sources but no outputs\n", folder, err)
		} else {
			writable = true
		}
	}
	if !writable {
		fmt.Fprintln(notices, "hint: for outputs, let this user write there, or add another --folder")
	}
	return checked, nil
}

func checkFolder(dir, folder string) error {
	info, err := os.Stat(folder)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		// It is not made for the user: it may be a share that is not mounted.
		return fault.New(fault.InvalidRequest, "the folder %s does not exist", folder).
			WithHint("check the name, mount it, or make it: mkdir -p %s", cli.Quote(folder))
	case err == nil && !info.IsDir():
		return fault.New(fault.InvalidRequest, "%s is a file, not a folder", folder).WithHint("give --folder the folder that holds the documents")
	case err == nil:
		err = unix.Access(folder, unix.R_OK|unix.X_OK)
	}
	if err != nil {
		return fault.New(fault.AccessDenied, "the folder %s cannot be read: %w", folder, err).WithHint("let this user read it")
	}
	dir, folder = resolve(dir), resolve(folder)
	inOwn := func(name string) bool { return contains(filepath.Join(dir, name), folder) }
	if contains(folder, dir) || slices.ContainsFunc(ownNames(), inOwn) {
		return fault.New(fault.InvalidRequest, "the folder %s overlaps %s, so a job could read the keys and the PIN", folder, dir).
			WithHint("name a narrower --folder, or choose a --dir outside it")
	}
	return nil
}

// resolve makes a path absolute, and follows the links in as much of it as exists.
func resolve(path string) string {
	path, _ = filepath.Abs(path) // it fails only without a working directory
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolve(parent), filepath.Base(path))
	}
	return path
}

// contains reports whether inner is outer, or lies under it.
func contains(outer, inner string) bool {
	return strings.HasPrefix(inner+"/", strings.TrimSuffix(outer, "/")+"/")
}
