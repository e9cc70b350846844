//go:build !linux && !darwin

package dir

import (
	"io/fs"
	"time"
)

// changeTimeAndInode makes do with the modification time, as Windows lists neither.
func changeTimeAndInode(info fs.FileInfo) (time.Time, uint64) { return info.ModTime(), 0 }
