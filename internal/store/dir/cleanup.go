package dir

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// How old a draft or a record must be for Sweep to remove it.
const (
	draftAge = 24 * time.Hour // no write takes that long

	// A share that is not mounted looks like an empty folder. A record matters until its output is
	// in the log, so it is kept for longer than a job is likely to wait for that share.
	recordAge = 14 * 24 * time.Hour
)

// AbortUploads implements [store.UploadCleaner], by removing the drafts that a crash has left.
//
// It also syncs the folder. A writer that crashed just after publishing has not, and the caller
// is about to rely on what that writer left.
func (s *Store) AbortUploads(ctx context.Context, ref store.Ref) (int, error) {
	l, err := s.locate(ctx, ref)
	if err != nil {
		return 0, err
	}
	drafts := draftSearch{ctx: ctx, prefix: draftPrefix, recursive: true}
	if !ref.IsPrefix() {
		drafts = draftSearch{ctx: ctx, prefix: draftsOf(l.name())}
		l = l.parent()
	}
	folder, err := l.openFolder()
	if isAbsent(err) {
		return 0, nil
	}
	if err != nil {
		return 0, explain(ref, err)
	}
	defer folder.Close()
	if err := drafts.removeIn(folder); err != nil {
		return drafts.removed, explain(ref, err)
	}
	return drafts.removed, explain(ref, syncFolder(folder))
}

// draftSearch finds drafts and removes them.
type draftSearch struct {
	ctx       context.Context
	prefix    string
	recursive bool
	minAge    time.Duration
	removed   int
}

func (d *draftSearch) removeIn(folder *os.Root) error {
	names, err := readNames(folder)
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := d.ctx.Err(); err != nil {
			return err
		}
		if strings.HasPrefix(name, d.prefix) {
			d.remove(folder, name)
		} else if d.recursive && !store.IsReserved(name) {
			if err := d.descend(folder, name); err != nil {
				return err
			}
		}
	}
	return nil
}

func (d *draftSearch) remove(folder *os.Root, name string) {
	info, err := folder.Lstat(name)
	if err != nil || !info.Mode().IsRegular() || d.minAge > 0 && time.Since(info.ModTime()) < d.minAge {
		return
	}
	if folder.Remove(name) == nil {
		d.removed++
	}
}

func (d *draftSearch) descend(parent *os.Root, name string) error {
	folder, _, err := openChild(parent, name)
	if err != nil { // a file, a link, or a folder that Signmill cannot have written to
		return nil
	}
	defer folder.Close()
	return d.removeIn(folder)
}

// Sweep implements [store.Sweeper]. It removes the records of files that have been deleted or
// replaced, and old drafts that no later attempt came to remove.
func (s *Store) Sweep(ctx context.Context) error {
	problems := []error{s.sweepRecords(ctx)}
	named := s.folders.Load()
	for _, ref := range slices.Concat(named.Shared, named.Own, named.Inner) {
		folder, err := s.openForListing(ctx, ref)
		if err == nil {
			drafts := draftSearch{ctx: ctx, prefix: draftPrefix, recursive: true, minAge: draftAge}
			err = drafts.removeIn(folder)
			folder.Close()
		}
		if !isAbsent(err) {
			problems = append(problems, explain(ref, err))
		}
	}
	return errors.Join(problems...)
}

func (s *Store) sweepRecords(ctx context.Context) error {
	err := filepath.WalkDir(s.records.path, func(path string, entry fs.DirEntry, err error) error {
		if isAbsent(err) {
			return nil
		}
		if err != nil || entry.IsDir() || entry.Name() == lockName {
			return err
		}
		info, err := entry.Info()
		if err == nil && time.Since(info.ModTime()) >= recordAge && s.isOrphan(ctx, path) {
			_ = os.Remove(path) // if it stays, the next sweep finds it
		}
		return ctx.Err()
	})
	return s.records.explain(err)
}

// isOrphan reports whether a record's file is known to be gone. An error other than that proves nothing.
func (s *Store) isOrphan(ctx context.Context, path string) bool {
	stored, err := readRecord(path)
	if err != nil {
		return false
	}
	ref, err := store.ParseRef(stored.File)
	if err != nil {
		return true
	}
	info, err := s.statFile(ctx, ref)
	if err != nil {
		return fault.CodeOf(explain(ref, err)) == fault.SourceNotFound
	}
	return recordName(ref, info) != filepath.Base(path)
}
