//go:build !linux

package dir

import (
	"errors"
	"io/fs"
	"os"
	"time"
)

// Only Linux checks a path for links in one call. Elsewhere each folder is opened in turn.

const onlyToDescribe = os.O_RDONLY

func openDirectly(string, int) (*os.File, fs.FileInfo) { return nil, nil }

// Only Linux has files without a name. Elsewhere a draft is named, and is published by a link.

func createUnnamed(*os.File) (*os.File, error)       { return nil, errors.ErrUnsupported }
func diskOf(fs.FileInfo) uint64                      { return 0 }
func startWriteback(*os.File)                        {}
func setModified(*os.File, time.Time) error          { return errors.ErrUnsupported }
func linkUnnamed(_, _ *os.File, _ string) error      { return errors.ErrUnsupported }
func renameNoReplace(*os.File, string, string) error { return errors.ErrUnsupported }
