package batch

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"sync/atomic"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// upload copies a file, or a folder where that is allowed, to the staging prefix.
func (r *Run) upload(ctx context.Context, doc document, local string, orFolder bool) (url, version string, err error) {
	staging, err := r.Config.StagingFolder(doc.Tenant)
	if err != nil {
		return "", "", err
	}
	files := []document{{Job: tasks.Job{Source: local}}}
	if info, err := os.Stat(local); err == nil && info.IsDir() && orFolder {
		files, err = allFiles(ctx, local)
		if err != nil {
			return "", "", err
		}
	}
	sums, identity := make([][]byte, len(files)), sha256.New()
	fmt.Fprintf(identity, "%q", absolute(local))
	if staging.IsFile() { // the copy is removed when this job ends, so no other may share it
		owner := doc.Job
		owner.Source = absolute(owner.Source)
		owner.SourceVersion = ""
		owner.To = absolute(owner.To)
		fmt.Fprint(identity, owner.ID())
	}
	for i, file := range files {
		sums[i], err = copyFile(meter{ctx, new(atomic.Int64)}, file.Source)
		if err != nil {
			return "", "", err
		}
		fmt.Fprintf(identity, "%q %x", file.Name, sums[i])
	}
	root := staging.Join("uploads/" + hex.EncodeToString(identity.Sum(nil)[:16]) + "/" + filepath.Base(absolute(local)))
	if len(files) == 1 && files[0].Name == "" {
		version, err = r.uploadFile(ctx, root, local, sums[0])
		return root.String(), version, err
	}
	group, ctx := r.newTransfers(ctx)
	for i, file := range files {
		group.Go(func() error {
			_, err := r.uploadFile(ctx, root.Join(file.Name), file.Source, sums[i])
			return err
		})
	}
	return root.Join("").String(), "", group.Wait(nil)
}

// allFiles lists a folder as the verifier of a signature over it will.
func allFiles(ctx context.Context, folder string) (files []document, err error) {
	names, err := catalog.Dir(folder).List(ctx)
	for _, name := range names {
		if name != path.Base(name) || !catalog.IsManifest(name) {
			files = append(files, document{Job: tasks.Job{Source: filepath.Join(folder, name), Name: name}})
		}
	}
	return files, err
}

// uploadFile stores a file under a name that derives from its digest, unless it is there.
//
// After many new files in a row, a small one is sent without looking first. That halves the
// requests of a first run, and the write is create-only anyway.
func (r *Run) uploadFile(ctx context.Context, ref store.Ref, local string, sum []byte) (etag string, err error) {
	const manyNew = 8
	if r.newInRow.Load() < manyNew || !isSmall(local) {
		object, err := r.Store.Stat(ctx, ref)
		if fault.CodeOf(err) != fault.SourceNotFound {
			r.newInRow.Store(0)
			return object.ETag, explainStaging(err)
		}
		r.newInRow.Add(1)
	}
	etag, err = r.send(ctx, ref, local, sum, store.CreateOptions{})
	if fault.CodeOf(err) != fault.DestinationExists {
		return etag, err
	}
	r.newInRow.Store(0)
	object, err := r.Store.Stat(ctx, ref)
	return object.ETag, err
}

func isSmall(local string) bool {
	info, err := os.Stat(local)
	return err == nil && info.Size() <= largeUpload
}

// send stores a file, if it still has this digest.
func (r *Run) send(ctx context.Context, ref store.Ref, local string, sum []byte, opts store.CreateOptions) (etag string, err error) {
	info, err := os.Stat(local)
	if err != nil {
		return "", localError(err)
	}
	if info.Size() > largeUpload {
		done := r.awaitLargeUpload()
		defer done()
	}
	opts.SizeHint = info.Size()
	w := r.Store.Create(ctx, ref, opts)
	defer w.Abort()
	sent, err := copyFile(io.MultiWriter(w, meter{ctx, &r.copied}), local)
	if err != nil {
		return "", explainStaging(err)
	}
	if !bytes.Equal(sent, sum) {
		return "", fault.New(fault.SourceChanged, "it changed while it was read").WithHint("run the command again once it is complete")
	}
	if err := w.Commit(); err != nil {
		return "", explainStaging(err)
	}
	return w.ETag(), nil
}

func explainStaging(err error) error {
	if fault.CodeOf(err) == fault.BucketNotFound {
		return fault.From(err).WithHint("local files travel through the config's staging prefix; create its bucket or folder, or name another")
	}
	return err
}

// meter counts what is written to it, and ends a copy when its context does.
type meter struct {
	ctx   context.Context
	bytes *atomic.Int64
}

func (m meter) Write(p []byte) (int, error) {
	m.bytes.Add(int64(len(p)))
	return len(p), m.ctx.Err()
}

// copyFile copies a file and returns its SHA-256.
func copyFile(dst io.Writer, local string) ([]byte, error) {
	file, _, err := openFile(local)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	sum := sha256.New()
	_, err = io.Copy(io.MultiWriter(dst, sum), file)
	return sum.Sum(nil), err
}

// openFile opens only a regular file, since opening a pipe may never return.
func openFile(local string) (file *os.File, size int64, err error) {
	info, err := os.Stat(local)
	if err != nil {
		return nil, 0, localError(err)
	}
	irregular := fault.New(fault.InvalidRequest, "is not a regular file")
	if info.IsDir() {
		return nil, 0, irregular.WithHint("a link to a folder is not followed; name its target as a source")
	}
	if !info.Mode().IsRegular() {
		return nil, 0, irregular.WithHint("save a pipe's or device's content to a file first")
	}
	file, err = os.Open(local)
	return file, info.Size(), localError(err)
}
