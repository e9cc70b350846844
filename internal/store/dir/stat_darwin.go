package dir

import (
	"io/fs"
	"syscall"
	"time"
)

func changeTimeAndInode(info fs.FileInfo) (time.Time, uint64) {
	stat := info.Sys().(*syscall.Stat_t)
	return time.Unix(stat.Ctimespec.Unix()), stat.Ino
}
