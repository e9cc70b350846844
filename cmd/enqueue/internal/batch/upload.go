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
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// stage turns a document into a job, with its local paths replaced by URLs in the staging prefix.
func (r *Run) stage(ctx context.Context, doc document) (job tasks.Job, err error) {
	if err := doc.check(); err != nil {
		return job, err
	}
	job = doc.Job
	localDest := job.To != "" && !remote(job.To)
	if !remote(job.Source) {
		job.Source, job.SourceVersion, err = r.upload(ctx, job.Tenant, job.Source, job.TakesPrefix())
		if err != nil {
			return job, err
		}
		if job.Payload == "" && job.Operation != tasks.Sign {
			job.Payload = payloadBeside(doc.Source)
		}
	}
	if job.Payload != "" && !remote(job.Payload) {
		job.Payload, _, err = r.upload(ctx, job.Tenant, job.Payload, catalog.IsManifest(doc.Source))
		if err != nil {
			return job, fmt.Errorf("its payload: %w", err)
		}
	}
	if ref, _ := store.ParseRef(job.Source); job.SourceVersion == "" && ref.IsPrefix() && job.Operation != tasks.Archive {
		manifest, _ := formats.SignsFolders(job.Format)
		job.SourceVersion, err = store.Version(ctx, r.Store, ref, manifest)
		if err != nil {
			return job, err
		}
	}
	if localDest {
		staging, err := r.Config.StagingFolder(job.Tenant)
		if err != nil {
			return job, err
		}
		job.To, job.Overwrite = absolute(job.To), false
		if job.Operation != tasks.Archive {
			job.To = staging.Join("outputs/" + job.ID() + "/").String()
			job.Download = downloaded(doc, job)
			doc.Download = job.Download
		} else {
			job.To, err = r.uploadRecords(ctx, staging, job)
			if err != nil {
				return job, err
			}
		}
	}
	if localDest || !remote(doc.Source) {
		r.staged.Store(job.ID(), doc)
	}
	return job, job.Validate()
}

// check refuses a document whose name the store cannot hold, or would leave a local destination.
func (doc document) check() error {
	switch {
	case doc.err != nil:
		return doc.err
	case !utf8.ValidString(doc.Name):
		return fault.New(fault.InvalidRequest, "its name is not valid UTF-8, which S3 needs").WithHint("rename the file")
	case doc.Name != "" && doc.To != "" && !remote(doc.To) && (!filepath.IsLocal(filepath.FromSlash(doc.Name)) || path.Clean(doc.Name) != doc.Name):
		return fault.New(fault.Forbidden, "its name %q cannot be a path inside %s", doc.Name, doc.To).WithHint("rename it, or write to S3")
	case doc.Operation == tasks.Sign && !doc.TakesPrefix() && !remote(doc.To) &&
		sameLocation(doc.Source, filepath.Join(doc.To, doc.Name+catalog.LikelySuffix(doc.Format, doc.Name))):
		return plan.ReplacesSource()
	}
	return nil
}

// payloadBeside returns the file or folder that a local signature covers, if there is one.
func payloadBeside(signature string) string {
	if catalog.IsManifest(signature) {
		return filepath.Dir(signature)
	}
	format, beside, _ := catalog.BySuffix(signature)
	if _, err := os.Stat(beside); err != nil || !format.Detached {
		return ""
	}
	return beside
}

// upload copies a file, or a folder where that is allowed, to the staging prefix.
func (r *Run) upload(ctx context.Context, tenant, local string, orFolder bool) (url, version string, err error) {
	staging, err := r.Config.StagingFolder(tenant)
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
	for i, file := range files {
		if _, err := r.uploadFile(ctx, root.Join(file.Name), file.Source, sums[i]); err != nil {
			return "", "", err
		}
	}
	return root.Join("").String(), "", nil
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

func (r *Run) uploadFile(ctx context.Context, ref store.Ref, local string, sum []byte) (etag string, err error) {
	defer func() {
		if fault.CodeOf(err) == fault.BucketNotFound {
			err = fault.From(err).WithHint("local files travel through the config's staging prefix; create its bucket, or name another")
		}
	}()
	if object, err := r.Store.Stat(ctx, ref); fault.CodeOf(err) != fault.SourceNotFound {
		return object.ETag, err
	}
	info, err := os.Stat(local)
	if err != nil {
		return "", localError(err)
	}
	w := r.Store.Create(ctx, ref, store.CreateOptions{SizeHint: info.Size()})
	defer w.Abort()
	again, err := copyFile(io.MultiWriter(w, meter{ctx, &r.copied}), local)
	if err != nil {
		return "", err
	}
	if !bytes.Equal(again, sum) {
		return "", fault.New(fault.SourceChanged, "it changed while it was read").WithHint("run the command again once it is complete")
	}
	if err := w.Commit(); err != nil && fault.CodeOf(err) != fault.DestinationExists {
		return "", err
	}
	object, err := r.Store.Stat(ctx, ref)
	return object.ETag, err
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
