package batch

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/manifest"
	"github.com/signmill/signmill/tasks"
)

// uploadRecords returns the staging prefix for an archive's local folder, having put there the
// folder's records that it lacks. The worker would otherwise make new ones, and the proof of the
// objects' age would be lost. For the same reason the prefix does not depend on the job's options.
func (r *Run) uploadRecords(ctx context.Context, staging store.Ref, job tasks.Job) (string, error) {
	folder := staging.Join("outputs/" + tasks.Job{Operation: job.Operation, Source: job.Source, To: job.To}.ID() + "/")
	staged := map[string]bool{}
	for object, err := range r.Store.List(ctx, folder, "") {
		if err != nil {
			return "", err
		}
		staged[object.Ref.Key[len(folder.Key):]] = true
	}
	local := os.DirFS(job.To)
	group, ctx := r.newTransfers(ctx)
	err := fs.WalkDir(local, ".", func(name string, entry fs.DirEntry, err error) error {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err != nil || !entry.Type().IsRegular() || !strings.HasSuffix(name, manifest.RecordSuffix) || staged[name] {
			return localError(err)
		}
		group.Go(func() error { return r.uploadRecord(ctx, folder.Join(name), local, name) })
		return ctx.Err()
	})
	return folder.String(), group.Wait(err)
}

func (r *Run) uploadRecord(ctx context.Context, ref store.Ref, local fs.FS, name string) error {
	record, err := fs.ReadFile(local, name)
	if err != nil {
		return localError(err)
	}
	err = r.Store.Put(ctx, ref, record, store.CreateOptions{})
	if fault.CodeOf(err) == fault.DestinationExists {
		return nil
	}
	return localError(err)
}

// downloadRecords copies an archive's evidence records, where they differ from those in dir.
func (r *Run) downloadRecords(ctx context.Context, result *tasks.Result, dir string) error {
	folder, _ := store.ParseRef(result.Output)
	result.Output = dir
	group, ctx := r.newTransfers(ctx)
	for object, err := range r.Store.List(ctx, folder, "") {
		if err != nil {
			return group.Wait(err)
		}
		group.Go(func() error {
			record, err := r.Store.Get(ctx, object.Ref)
			if err != nil {
				return err
			}
			name := filepath.FromSlash(object.Ref.Key[len(folder.Key):])
			there, _ := os.ReadFile(filepath.Join(dir, name)) // a missing file differs
			if bytes.Equal(there, record) {
				return nil
			}
			return writeLocal(dir, name, bytesOf(record))
		})
	}
	return group.Wait(nil)
}
