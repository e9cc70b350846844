package dir

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/signmill/signmill/internal/store"
)

// draftPrefix starts the name of a file that is not finished.
const draftPrefix = store.ReservedPrefix + "-"

// maxSyncedInGroup is the size above which a file's sync would hold up those of others.
const maxSyncedInGroup = 1 << 20

// draft is a file that is being written, in the folder where it will stay.
//
// On Linux's own file systems it has no name, so nobody sees it and a crash leaves nothing.
// Elsewhere, as on NFS and SMB, it has a hidden name.
type draft struct {
	file *os.File
	name string      // empty while it has none
	info fs.FileInfo // once it is finished

	synced bool
}

// draftsOf returns how the names of a file's drafts start, so that those of a crash can be found.
func draftsOf(target string) string { return draftPrefix + shortDigest(target)[:16] + "-" }

func draftName(target string) string { return draftsOf(target) + rand.Text()[:16] + ".tmp" }

func newDraft(folder *heldFolder, target string, named bool) (*draft, error) {
	if !named {
		// If this fails for a reason other than a lack of support, so does the named one.
		if file, err := createUnnamed(folder.file); err == nil {
			return &draft{file: file}, nil
		}
	}
	name := draftName(target)
	file, err := folder.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return nil, err
	}
	return &draft{file: file, name: name}, nil
}

// finish ends the writing, and describes the file as it will be published. It leaves the sync of a
// small file on a local disk to the caller, who can share it with others.
//
// It sets the modification time from the precise clock, so that two files that are written within
// one tick of the file system's clock still differ. Not every share allows that.
func (d *draft) finish(folder *heldFolder) (err error) {
	if d.name != "" {
		return d.finishNamed(folder)
	}
	_ = setModified(d.file, time.Now())
	d.info, err = d.file.Stat()
	if err != nil || diskOf(d.info) != 0 && d.info.Size() <= maxSyncedInGroup {
		return err
	}
	if err := d.sync(); err != nil {
		return err
	}
	d.info, err = d.file.Stat() // a share may have set the time again
	return err
}

func (d *draft) finishNamed(folder *heldFolder) (err error) {
	_ = folder.Chtimes(d.name, time.Time{}, time.Now())
	if err := d.sync(); err != nil {
		return err
	}
	// A share may report a failed write, or set the time again, only when the file is closed.
	if err := d.file.Close(); err != nil {
		return err
	}
	d.info, err = folder.Lstat(d.name)
	return err
}

// startSync sends the bytes on their way to the disk. It promises nothing.
func (d *draft) startSync() {
	if !d.synced {
		startWriteback(d.file)
	}
}

// sync waits until a finished draft is on the disk.
func (d *draft) sync() error {
	if d.synced {
		return nil
	}
	err := d.file.Sync()
	d.synced = err == nil
	return err
}

// create gives the draft a name that must be free, and else fails with [fs.ErrExist].
func (d *draft) create(folder *heldFolder, target string) error {
	if d.name == "" {
		return linkUnnamed(d.file, folder.file, target)
	}
	// SMB and FAT can rename without replacing but may lack links. For NFS it is the other way round.
	err := renameNoReplace(folder.file, d.name, target)
	if !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, syscall.EINVAL) {
		return err
	}
	err = folder.Link(d.name, target)
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, syscall.EPERM) {
		return errNotCreateOnly
	}
	return err
}

// nameIt gives the draft a hidden name if it has none, since only a rename can replace a file.
func (d *draft) nameIt(folder *heldFolder, target string) error {
	if d.name != "" {
		return nil
	}
	name := draftName(target)
	if err := linkUnnamed(d.file, folder.file, name); err != nil {
		return err
	}
	d.name = name
	return nil
}

func (d *draft) replace(folder *heldFolder, target string) error {
	return folder.Rename(d.name, target)
}

// discard closes the draft and drops its hidden name. A file that was published from it stays.
func (d *draft) discard(folder *heldFolder) {
	d.file.Close()
	if d.name != "" && folder != nil {
		_ = folder.Remove(d.name) // gone already after a rename; if it stays, Sweep finds it
		d.name = ""
	}
}
