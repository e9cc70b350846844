package dir

import (
	"errors"
	"io/fs"
	"syscall"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// What can be wrong with a path, besides what the operating system reports.
var (
	errFolder        = errors.New("it is a folder")
	errSpecial       = errors.New("it is a device, pipe or socket")
	errLink          = errors.New("there is a link in its path")
	errLinkOut       = errors.New("a link in its path leads out of its folder, or nowhere")
	errNotCreateOnly = errors.New("its file system cannot create a file without the risk of replacing one")
)

func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, errFolder)
}

func missingFolder(path string) error {
	return fault.New(fault.BucketNotFound, "there is no folder %s", path).WithHint("create or mount it, or correct its path in the config")
}

// explain gives an error its code and way out. It returns nil for nil.
//
// What it does not recognize is an outage, as a share that is away or a disk that fails may come back.
func explain(ref store.Ref, err error) error {
	if _, coded := errors.AsType[*fault.Error](err); coded || err == nil {
		return err
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno // without the system call and the draft's name
	}
	is := func(target error) bool { return errors.Is(err, target) }
	switch {
	case is(errFolder):
		return fault.New(fault.SourceNotFound, "%s: %w, not a file", ref, err).WithHint("a prefix ends with a slash")
	case isAbsent(err):
		return fault.New(fault.SourceNotFound, "%s: no such file", ref).WithHint("check the path: it is literal, so a space is not written %%20")
	case is(errLink), is(errLinkOut):
		return fault.New(fault.Forbidden, "%s: %w", ref, err).WithHint("use the real path, and name its folder under folders in the config")
	case is(errSpecial):
		return fault.New(fault.InvalidRequest, "%s: %w, not a file", ref, err).WithHint("name a regular file")
	case is(errNotCreateOnly):
		return fault.New(fault.InvalidConfig, "%s: %w", ref, err).WithHint("use a file system that has hard links, or a rename that can refuse to replace")
	case is(fs.ErrPermission), is(syscall.EROFS):
		return fault.New(fault.AccessDenied, "%s: %w", ref, err).
			WithHint("let the user that Signmill runs as read its sources and write to its destinations, and check that the disk is not mounted read-only")
	case is(syscall.ENAMETOOLONG), is(syscall.EINVAL), is(syscall.EILSEQ):
		return fault.New(fault.InvalidRequest, "%s: the file system refuses this name: %w", ref, err).WithHint("choose a shorter or plainer name")
	case is(syscall.EFBIG):
		return fault.New(fault.TooLarge, "%s: %w", ref, err).WithHint("choose a destination on a file system that takes larger files")
	case is(syscall.ENOSPC), is(syscall.EDQUOT):
		return fault.New(fault.StoreUnavailable, "%s: %w", ref, err).WithHint("free some space; jobs wait until there is room")
	}
	return fault.New(fault.StoreUnavailable, "%s: %w", ref, err).WithHint("check the disk or share")
}

// explainWrite is explain for a write, to which a missing file or a folder means something else.
func explainWrite(ref store.Ref, err error) error {
	switch {
	case errors.Is(err, errFolder), errors.Is(err, syscall.ENOTDIR):
		return fault.New(fault.InvalidRequest, "%s: a file and a folder would need the same name", ref).WithHint("choose another destination")
	case errors.Is(err, fs.ErrNotExist):
		return fault.New(fault.StoreUnavailable, "%s: its folder or its draft was removed while it was being written", ref)
	}
	return explain(ref, err)
}
