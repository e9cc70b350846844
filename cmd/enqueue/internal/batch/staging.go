package batch

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// stage turns a document into a job. A local path that the workers can reach becomes its URL, and
// any other a location in the staging prefix.
func (r *Run) stage(ctx context.Context, doc document) (job tasks.Job, err error) {
	doc = r.withSuffix(ctx, doc)
	if err := doc.check(); err != nil {
		return job, err
	}
	job = doc.Job
	if err := r.stageSource(ctx, &doc, &job); err != nil {
		return job, err
	}
	if err := r.stagePayload(ctx, &doc, &job); err != nil {
		return job, fmt.Errorf("its payload: %w", err)
	}
	if err := r.pinSource(ctx, &job); err != nil {
		return job, err
	}
	if err := r.stageDestination(ctx, &doc, &job); err != nil {
		return job, err
	}
	if job.Source != doc.Source || job.To != doc.To || len(doc.uploads) > 0 {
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
		return fault.New(fault.InvalidRequest, "its name is not valid UTF-8").WithHint("rename the file")
	case doc.Name != "" && doc.To != "" && !remote(doc.To) && (!filepath.IsLocal(filepath.FromSlash(doc.Name)) || path.Clean(doc.Name) != doc.Name):
		return fault.New(fault.Forbidden, "its name %q cannot be a path inside %s", doc.Name, doc.To).WithHint("rename it, or write to S3")
	case doc.Operation == tasks.Sign && !doc.TakesPrefix() && !remote(doc.To) &&
		sameLocation(filepath.Join(doc.To, doc.Name+catalog.LikelySuffix(doc.Format, doc.Name)), doc.Source):
		return plan.ReplacesSource()
	}
	return nil
}

func (r *Run) stageSource(ctx context.Context, doc *document, job *tasks.Job) (err error) {
	if url, ok := r.sourceURL(job.Tenant, doc.Source, job.TakesPrefix()); ok {
		job.Source = url
		if remote(doc.Source) {
			return nil
		}
		// A mistyped name is the command's failure, and needs no job or entry in the log.
		_, err := os.Lstat(doc.Source)
		return localError(err)
	}
	if job.Operation == tasks.Archive {
		job.Source, err = r.mirror(ctx, *doc)
	} else {
		job.Source, job.SourceVersion, err = r.upload(ctx, *doc, doc.Source, job.TakesPrefix())
	}
	if err != nil {
		return err
	}
	doc.uploads = append(doc.uploads, job.Source)
	job.Origin = job.Requester + " " + absolute(doc.Source)
	if doc.watched && versionOf(doc.Source) != doc.SourceVersion {
		r.remove(ctx, job.Source)
		return errUnsettled
	}
	if job.Payload == "" && job.Operation != tasks.Sign && job.Operation != tasks.Archive {
		job.Payload = payloadBeside(doc.Source)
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

func (r *Run) stagePayload(ctx context.Context, doc *document, job *tasks.Job) (err error) {
	if job.Payload == "" {
		return nil
	}
	asFolder := catalog.IsManifest(doc.Source)
	if url, ok := r.sourceURL(job.Tenant, job.Payload, asFolder); ok {
		job.Payload = url
		return nil
	}
	job.Payload, _, err = r.upload(ctx, *doc, job.Payload, asFolder)
	doc.uploads = append(doc.uploads, job.Payload)
	return err
}

// pinSource sets the source's version now, because the job's id depends on it.
func (r *Run) pinSource(ctx context.Context, job *tasks.Job) (err error) {
	ref, _ := store.ParseRef(job.Source)
	if job.SourceVersion != "" || job.Operation == tasks.Archive || !ref.IsPrefix() && !ref.IsFile() {
		return nil
	}
	manifest, _ := formats.SignsFolders(job.Format)
	job.SourceVersion, err = store.Version(ctx, r.Store, ref, manifest)
	return err
}

func (r *Run) stageDestination(ctx context.Context, doc *document, job *tasks.Job) error {
	if url, ok := r.destinationURL(job.Tenant, doc.To); ok {
		job.To = url
		return nil
	}
	staging, err := r.Config.StagingFolder(job.Tenant)
	if err != nil {
		return err
	}
	doc.downloads = true
	job.To = absolute(job.To)
	job.Overwrite = false
	if job.Operation == tasks.Archive {
		job.To, err = r.uploadRecords(ctx, staging, *job)
		return err
	}
	job.To = staging.Join("outputs/" + job.ID() + "/").String()
	job.Download = downloaded(*doc, *job)
	doc.Download = job.Download
	return nil
}

// stagesInFolder reports whether staged copies are removed once their job has ended. In S3 they
// are left to a lifecycle rule, and until then serve a retry or a reissue.
func (r *Run) stagesInFolder() bool {
	staging, err := r.Config.StagingFolder("")
	return err == nil && staging.IsFile()
}

// unstage removes the copies of a document whose result has been delivered. It keeps those of a
// job that "enqueue retry" may yet finish.
func (r *Run) unstage(ctx context.Context, doc document, result tasks.Result) {
	refused := result.State == tasks.Failed && result.Error != nil && result.Error.Code.Class() == fault.Permanent
	if result.State != tasks.Succeeded && !refused || !r.stagesInFolder() {
		return
	}
	for _, url := range doc.uploads {
		r.remove(ctx, url)
	}
	// An archive's records stay, as the mirror that the next run starts from.
	if doc.downloads && doc.Operation != tasks.Archive && !refused && syncLocal(result.Output) == nil {
		r.remove(ctx, result.Job.To)
	}
}

// errStagedAgain says that a document's result is left to the next batch.
var errStagedAgain = errors.New("it is staged again")

// stageAgain keeps a document for another batch if its staged copy has vanished. Two runs of one
// command share their jobs, and the run that is ahead removes the copies. It has delivered the
// output by then, so the second batch finds the job done.
func (r *Run) stageAgain(doc document, result tasks.Result, delivery error) bool {
	// A file that is removed while it is being read counts as changed.
	vanished := func(code fault.Code) bool { return code == fault.SourceNotFound || code == fault.SourceChanged }
	lostOutput := doc.downloads && vanished(fault.CodeOf(delivery))
	lostSource := len(doc.uploads) > 0 && result.Error != nil && vanished(result.Error.Code)
	if !lostOutput && !lostSource || doc.restaged || !r.stagesInFolder() {
		return false
	}
	r.againMu.Lock()
	defer r.againMu.Unlock()
	r.again = append(r.again, document{Job: doc.Job, watched: doc.watched, restaged: true})
	return true
}

// remove deletes a staged file or prefix. What it cannot delete, the worker expires later.
func (r *Run) remove(ctx context.Context, url string) {
	ref, _ := store.ParseRef(url)
	if !ref.IsPrefix() {
		_ = r.Store.Delete(ctx, ref)
		return
	}
	for object, err := range r.Store.List(ctx, ref, "") {
		if err == nil {
			_ = r.Store.Delete(ctx, object.Ref)
		}
	}
}

// syncLocal waits until a downloaded file and its name are on the disk.
func syncLocal(local string) error {
	file, err := os.Open(local)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := file.Sync(); err != nil {
		return err
	}
	return durable.SyncDir(filepath.Dir(local))
}
