package dir

import (
	"io/fs"
	"os"
)

// On a local disk, Linux can open a whole path in one call and refuse any link in it. That is as
// safe as opening each folder in turn, and quicker, and it needs no permission to list the folders.
// When this short cut fails, for whatever reason, the long way finds the file or the error.

// statDirectly describes what is at a path, or returns nil.
func statDirectly(path string) fs.FileInfo {
	file, info := openDirectly(path, onlyToDescribe)
	if file != nil {
		file.Close()
	}
	return info
}

// openRegularDirectly opens a regular file for reading, or returns nil.
func openRegularDirectly(path string) (*os.File, fs.FileInfo) {
	// It looks first, because merely opening a device or a pipe can have an effect.
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() || diskOf(info) == 0 {
		return nil, nil
	}
	file, info := openDirectly(path, toRead)
	if file != nil && !info.Mode().IsRegular() {
		file.Close()
		return nil, nil
	}
	return file, info
}
