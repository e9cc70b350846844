package batch

import (
	"context"
	"encoding/hex"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/manifest"
	"github.com/signmill/signmill/tasks"
)

// digestMetadata holds a mirrored file's SHA-256, so that an unchanged file is not sent again.
const digestMetadata = "signmill-sha256"

// mirror makes a prefix in the staging area equal to a local folder that is to be archived, and
// returns its URL. That is the same at each run, so that the worker can tell what has changed or
// gone missing since the last.
func (r *Run) mirror(ctx context.Context, doc document) (url string, err error) {
	staging, err := r.Config.StagingFolder(doc.Tenant)
	if err != nil {
		return "", err
	}
	names, err := r.archivedNames(doc)
	if err != nil {
		return "", err
	}
	identity := tasks.Job{Operation: doc.Operation, Source: absolute(doc.Source), To: absolute(doc.To)}
	prefix := staging.Join("uploads/" + identity.ID() + "/")
	for object, err := range r.Store.List(ctx, prefix, "") {
		if err == nil && !names[object.Ref.Key[len(prefix.Key):]] {
			err = r.Store.Delete(ctx, object.Ref)
		}
		if err != nil {
			return "", err
		}
	}
	group, ctx := r.newTransfers(ctx)
	for name := range names {
		group.Go(func() error { return r.mirrorFile(ctx, prefix.Join(name), filepath.Join(doc.Source, name)) })
	}
	return prefix.String(), group.Wait(nil)
}

// archivedNames lists every file of a folder, hidden ones too, but not the run's own records and
// report. As in a folder store, links to files count, and links to folders are not followed.
func (r *Run) archivedNames(doc document) (map[string]bool, error) {
	names := map[string]bool{}
	root := doc.Source + string(filepath.Separator) // the separator follows a link
	recordsBeside := sameLocation(doc.Source, doc.To)
	err := filepath.WalkDir(root, func(file string, entry fs.DirEntry, err error) error {
		if err != nil || file == root {
			return err
		}
		ours := store.IsReserved(entry.Name())
		if entry.IsDir() && (ours || sameLocation(file, doc.To)) {
			return fs.SkipDir
		}
		if entry.IsDir() || ours || r.Printer.IsReport(file) || recordsBeside && strings.HasSuffix(file, manifest.RecordSuffix) {
			return nil
		}
		info, err := os.Stat(file)
		if err != nil || !info.Mode().IsRegular() {
			return err
		}
		name, err := filepath.Rel(root, file)
		names[filepath.ToSlash(name)] = true
		return err
	})
	if err != nil {
		return nil, fault.New(fault.CodeOf(localError(err)), "%w", err).WithHint("an archive leaves no file out, so every one must be readable")
	}
	return names, nil
}

func (r *Run) mirrorFile(ctx context.Context, ref store.Ref, local string) error {
	if _, err := store.ParseRef(ref.String()); err != nil {
		return err
	}
	sum, err := copyFile(io.Discard, local)
	if err != nil {
		return err
	}
	digest := hex.EncodeToString(sum)
	there, err := r.Store.Stat(ctx, ref)
	if err == nil && there.Metadata[digestMetadata] == digest {
		return nil
	}
	_, err = r.send(ctx, ref, local, sum, store.CreateOptions{Overwrite: true, Metadata: map[string]string{digestMetadata: digest}})
	return err
}
