package ca

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/durable"
)

// A change is written into stagingDir, and takes effect when that is renamed to journalDir.
// Its files then move to their places one by one. So after a crash a staging directory is
// dropped, and a journal is finished; until then readers look in the journal first.
const (
	stagingDir = ".staging"
	journalDir = ".journal"
)

// directory changes several files as one.
type directory struct {
	path    string
	stepped func() // called after each step, so that a test sees each state that a crash could leave
}

// file is one of the files that a change writes.
type file struct {
	name   string // with slashes, from the directory
	data   []byte
	secret bool
	folder bool // an empty one
}

// join keeps the path as it was typed, since that is how messages show it.
func (d directory) join(name string) string { return strings.TrimSuffix(d.path, "/") + "/" + name }

// locate returns where a file's latest content is. The caller holds the lock.
func (d directory) locate(name string) string {
	journaled := filepath.Join(d.path, journalDir, url.PathEscape(name))
	if _, err := os.Lstat(journaled); err == nil {
		return journaled
	}
	return d.join(name)
}

// has reports whether any of the files exists, or cannot be looked for.
func (d directory) has(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		_, err := os.Lstat(d.locate(name))
		return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR)
	})
}

// locked locks the directory itself, so that a reader needs no file and no right to write.
func (d directory) locked(how int, f func() error) error {
	handle, err := os.Open(d.path)
	if err != nil {
		return err
	}
	defer handle.Close()
	if err := unix.Flock(int(handle.Fd()), how); err != nil {
		return fault.New(fault.Internal, "cannot lock %s: %w", d.path, err).WithHint("keep the data directory on a local disk")
	}
	return f()
}

// view calls read under a shared lock.
func (d directory) view(read func() error) error { return d.locked(unix.LOCK_SH, read) }

// update calls plan under an exclusive lock, and stores all the files that it returns or none.
// First it finishes or drops any change that a crash interrupted.
func (d directory) update(plan func() ([]file, error)) error {
	return d.locked(unix.LOCK_EX, func() error {
		staging := d.join(stagingDir)
		if err := os.RemoveAll(staging); err != nil {
			return err
		}
		if err := d.replay(); err != nil {
			return err
		}
		files, err := plan()
		if err != nil {
			return err
		}
		if err := d.stage(files); err != nil {
			return errors.Join(fmt.Errorf("nothing was changed: %w", err), os.RemoveAll(staging))
		}
		return d.replay()
	})
}

// stage writes a change to the staging directory, and commits it by renaming that to the journal.
func (d directory) stage(files []file) error {
	staging := d.join(stagingDir)
	if err := d.step(os.Mkdir(staging, 0o755)); err != nil {
		return err
	}
	for _, f := range files {
		// Find whatever would make the replay fail now, while the change can still be dropped.
		if err := checkTarget(d.join(f.name), f.folder); err != nil {
			return err
		}
		if err := d.step(f.write(filepath.Join(staging, url.PathEscape(f.name)))); err != nil {
			return err
		}
	}
	if err := durable.SyncDir(staging); err != nil {
		return err
	}
	return d.step(os.Rename(staging, d.join(journalDir)))
}

// replay moves the journal's files into place, if there is a journal.
func (d directory) replay() error {
	journal := d.join(journalDir)
	entries, err := os.ReadDir(journal)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil {
		err = durable.SyncDir(d.path)
	}
	// In reverse order "serial" moves before "certs/…", so even a program that ignores the journal
	// never sees a used serial as the next one.
	for _, entry := range slices.Backward(entries) {
		if err == nil {
			err = d.step(d.moveIntoPlace(entry))
		}
	}
	if err == nil {
		err = d.step(os.Remove(journal))
	}
	if err != nil {
		return fault.New(fault.Internal, "a change is recorded in %s but not yet in place: %w", journal, err).
			WithHint("fix the cause; the next command that writes will finish it")
	}
	return nil
}

// moveIntoPlace moves one file from the journal to where it belongs.
func (d directory) moveIntoPlace(entry fs.DirEntry) error {
	name, err := url.PathUnescape(entry.Name())
	if err != nil {
		return err
	}
	target := d.join(name)
	if err := os.MkdirAll(filepath.Dir(target), 0o755); err != nil {
		return err
	}
	// Unlike os.Rename, this lets a folder replace an empty one.
	if err := unix.Rename(filepath.Join(d.path, journalDir, entry.Name()), target); err != nil {
		return fmt.Errorf("%s: %w", target, err)
	}
	return durable.SyncDir(filepath.Dir(target))
}

// step marks the end of a step for tests, and passes its error on.
func (d directory) step(err error) error {
	if d.stepped != nil {
		d.stepped()
	}
	return err
}

// checkTarget reports what would keep a file or folder from being renamed to path.
func checkTarget(path string, folder bool) error {
	info, err := os.Stat(path)
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case err == nil && folder && !info.IsDir():
		return fmt.Errorf("%s is not a folder", path)
	case err == nil && !folder && !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a plain file", path)
	}
	if err := unix.Access(filepath.Dir(path), unix.W_OK); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s: %w", filepath.Dir(path), err)
	}
	return nil
}

// write creates the file at path, durably.
func (f file) write(path string) error {
	if f.folder {
		return os.Mkdir(path, 0o755)
	}
	mode := fs.FileMode(0o644)
	if f.secret {
		mode = 0o600
	}
	return durable.Create(path, f.data, mode)
}
