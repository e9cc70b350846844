// Package durable writes local files so that they outlast a crash, whole.
//
// Start with [Replace]. A file that [Create] writes is safe only once its folder is synced.
package durable

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

// Create writes a file that must not exist yet, and waits until its content is on the disk.
func Create(path string, data []byte, mode fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	defer file.Close()
	if _, err := file.Write(data); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	return file.Close() // a share may report a failed write only here
}

// Replace writes a file so that a reader, and the disk after a crash, has the old content or the new.
func Replace(path string, data []byte, mode fs.FileMode) error {
	return writeAndMove(path, data, mode, os.Rename)
}

// Publish is Replace for a file that must not exist yet. Of two concurrent writers, one fails with [fs.ErrExist].
func Publish(path string, data []byte, mode fs.FileMode) error {
	return writeAndMove(path, data, mode, os.Link) // unlike a rename, a link never replaces a file
}

// writeAndMove writes a draft beside path, and has move give it that name.
func writeAndMove(path string, data []byte, mode fs.FileMode, move func(from, to string) error) error {
	dir := filepath.Dir(path)
	draft := filepath.Join(dir, ".draft-"+rand.Text())
	defer os.Remove(draft)
	if err := Create(draft, data, mode); err != nil {
		return err
	}
	if err := move(draft, path); err != nil {
		return err
	}
	return SyncDir(dir)
}

// SyncDir waits until the names in a folder are on the disk. Windows has no such call, and fails the attempt.
func SyncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return SyncOpenDir(dir)
}

// SyncOpenDir is [SyncDir] for a folder that is open. Some shares have no such call, because their
// server stores each change of a name before it answers, so a lack of support is no error.
func SyncOpenDir(dir *os.File) error {
	err := dir.Sync()
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EINVAL) {
		return nil
	}
	return err
}
