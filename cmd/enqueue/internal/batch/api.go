package batch

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"path"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/client"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/tasks"
)

// This file runs a command through the HTTP API, for a user who has no access to Redis or the store.
// Each file is a job of its own, and a prefix is a batch that a worker lists. Uploads are named by
// their digest, so the same command again finds the same jobs, as it does without the API.

// apiDocuments is how many documents are under way at once. A tenant's jobs past twenty are bulk.
const apiDocuments = 16

// APIOptions hold the flags that a run through the API needs beyond its requests.
type APIOptions struct {
	Label       string
	Wait, Proof bool
}

// NeedsConfig is the error for work that cannot be done through the API.
func NeedsConfig(what string) error {
	return fault.New(fault.InvalidRequest, "%s does not work through the API", what).WithHint("run the command with --config, where Redis and the store can be reached")
}

// SubmitThroughAPI is [Run.Submit] for a run that has only the API.
func (r *Run) SubmitThroughAPI(ctx context.Context, requests []tasks.Job, opts APIOptions) error {
	for _, request := range requests {
		if err := r.checkForAPI(request, opts); err != nil {
			return err
		}
	}
	count, err := r.preflight(ctx, requests)
	if err != nil {
		return err
	}
	r.Printer.Progress.Expect(count)
	defer r.Printer.Progress.Watch(func() string { return r.whyAPIWaits(ctx, tenantOf(requests)) })()

	group, running := errgroup.WithContext(ctx)
	group.SetLimit(apiDocuments)
	for doc, err := range r.documents(running, requests) {
		if err != nil || running.Err() != nil {
			group.Go(func() error { return err })
			break
		}
		if doc.skipped != "" {
			r.Printer.Skip(doc.skipped)
			continue
		}
		group.Go(func() error {
			err := r.sendDocument(running, doc, opts)
			if err == nil || stopsRun(running, err) || fault.CodeOf(err) == fault.Unauthenticated {
				return err
			}
			return r.Printer.Print(refused(doc, err), false)
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// checkForAPI refuses a request that would need access to the store.
func (r *Run) checkForAPI(request tasks.Job, opts APIOptions) error {
	isPrefix := remote(request.Source) && (isFolder(request.Source) || request.Operation == tasks.Archive)
	switch {
	case !remote(request.Source) && isFolder(request.Source) && request.TakesPrefix():
		return NeedsConfig("work on a local folder as a whole")
	case isPrefix && !remote(request.To) && request.Operation != tasks.Verify:
		return NeedsConfig("a prefix with a local destination")
	case isPrefix && len(r.Selection.Include)+len(r.Selection.Exclude) > 0:
		return NeedsConfig("--include or --exclude on a prefix")
	case isPrefix && request.Payload != "" && !remote(request.Payload):
		return NeedsConfig("a prefix with a local payload")
	case remote(request.Source) && r.Selection.Suffix != "":
		return NeedsConfig("--suffix on a source in the store")
	case opts.Proof && remote(request.To):
		return NeedsConfig("--proof with a destination in the store")
	}
	return nil
}

func (r *Run) whyAPIWaits(ctx context.Context, tenant string) string {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	pauses, err := r.API.Pauses(ctx)
	if err != nil {
		return "waiting for the API, which does not answer"
	}
	if slices.ContainsFunc(pauses, func(p client.Paused) bool { return tenant == "" || p.Tenant == tenant || p.Tenant == queue.AllTenants }) {
		return waitingForResume
	}
	for job := range r.API.Find(ctx, client.Query{Tenant: tenant, State: client.Queued}) {
		if job.Waiting != nil {
			return fmt.Sprintf("waiting: %s [%s]\nhint: %s", job.Waiting.Message, job.Waiting.Code, job.Waiting.Hint)
		}
	}
	return ""
}

// sendDocument takes one document from its upload to its printed result.
func (r *Run) sendDocument(ctx context.Context, doc document, opts APIOptions) error {
	if remote(doc.Source) && (isFolder(doc.Source) || doc.Operation == tasks.Archive) {
		return r.sendPrefix(ctx, doc.Job, opts)
	}
	doc = r.withSuffix(ctx, doc)
	if err := doc.check(); err != nil {
		return err
	}
	job, err := r.apiJob(ctx, &doc)
	if err != nil {
		return err
	}
	id, err := withinQuota(ctx, func() (string, error) { return r.API.Submit(ctx, job) })
	if err != nil {
		return err
	}
	if !opts.Wait {
		fmt.Println(id)
		return nil
	}
	answer, err := r.API.Wait(ctx, id)
	if err != nil {
		return err
	}
	if answer.FromLog { // Redis has lost the job since it was submitted, so this may be an earlier run's end
		return fault.New(fault.NotFound, "the server has lost job %s", id).WithHint("run the command again, which is safe")
	}
	result := resultOf(answer)
	result.Job.Source = job.Source
	renameSource(&result, doc.Source)
	if doc.downloads && result.State == tasks.Succeeded {
		result.Output, err = r.fetch(ctx, doc, answer, opts.Proof)
	}
	if stopsRun(ctx, err) {
		return err
	}
	if err != nil {
		result.State, result.Error = tasks.Failed, fault.From(err)
	}
	return r.Printer.Print(result, result.Reused)
}

func (r *Run) sendPrefix(ctx context.Context, request tasks.Job, opts APIOptions) error {
	batch := client.Batch{Operation: string(request.Operation), Prefix: request.Source, Label: fmt.Sprintf("%.200s", opts.Label)}
	batch.Options = converted[client.Options](request)
	id, err := withinQuota(ctx, func() (string, error) { return r.API.SubmitBatch(ctx, batch) })
	if err != nil {
		return err
	}
	if !opts.Wait {
		fmt.Println(id)
		return nil
	}
	status, err := r.API.WaitBatch(ctx, id)
	if err == nil && status.Total == 0 {
		err = fault.New(fault.SourceNotFound, "holds no documents").WithHint("check the name")
	}
	if err != nil {
		return err
	}
	return r.Manager("").Show(ctx, id, true)
}

// withinQuota submits work once the tenant's other jobs leave room for it.
func withinQuota(ctx context.Context, submit func() (string, error)) (string, error) {
	for {
		id, err := submit()
		if fault.CodeOf(err) != fault.QuotaExceeded || !clock.Sleep(ctx, time.Second/2) {
			return id, err
		}
	}
}

// apiJob uploads a document's local files, and returns its job.
func (r *Run) apiJob(ctx context.Context, doc *document) (job client.Job, err error) {
	job = client.Job{Operation: string(doc.Operation), Name: doc.Name, Options: converted[client.Options](doc.Job)}
	job.Source, err = r.uploadThroughAPI(ctx, doc.Tenant, doc.Source)
	if err != nil {
		return job, err
	}
	if !remote(doc.Source) {
		job.Origin = fmt.Sprintf("%x", sha256.Sum256([]byte(doc.Requester+" "+absolute(doc.Source))))
		if job.Payload == "" && doc.Operation != tasks.Sign {
			job.Payload = payloadBeside(doc.Source)
		}
	}
	if job.Payload != "" && !remote(job.Payload) && catalog.IsManifest(doc.Source) {
		return job, NeedsConfig("work on a local folder as a whole")
	}
	if job.Payload != "" {
		job.Payload, err = r.uploadThroughAPI(ctx, doc.Tenant, job.Payload)
		if err != nil {
			return job, fmt.Errorf("its payload: %w", err)
		}
	}
	if doc.Operation != tasks.Verify && !remote(doc.To) {
		staged := doc.Job
		staged.To = "s3://staging/" // only the outputs' names under it matter
		doc.downloads = true
		doc.Download = downloaded(*doc, staged)
		job.To, job.Overwrite = "", false
		job.Download = &client.Download{Path: filepath.Base(doc.Download.Path), SHA256: doc.Download.SHA256, Replace: doc.Download.Replace}
	}
	return job, nil
}

// uploadThroughAPI returns the address at which a job can read a location.
func (r *Run) uploadThroughAPI(ctx context.Context, tenant, location string) (string, error) {
	if remote(location) {
		return location, nil
	}
	file, _, err := openFile(location)
	if err != nil {
		return "", err
	}
	defer file.Close()
	return r.API.Upload(ctx, tenant, filepath.Base(location), file)
}

// fetch downloads a job's output unless it is there, and returns its local path.
func (r *Run) fetch(ctx context.Context, doc document, result client.Result, withProof bool) (string, error) {
	name := filepath.FromSlash(path.Join(path.Dir(doc.Name), path.Base(result.Output)))
	local := filepath.Join(doc.To, name)
	if sum, err := copyFile(io.Discard, local); err != nil || fmt.Sprintf("%x", sum) != result.OutputSHA256 {
		if err := occupied(local, doc); err != nil {
			return local, err
		}
		if err := writeLocal(doc.To, name, func(w io.Writer) error { return r.API.Download(ctx, w, result) }); err != nil {
			return local, err
		}
	}
	if !withProof {
		return local, nil
	}
	err := writeLocal(doc.To, name+plan.ProofSuffix, func(w io.Writer) error { return r.API.Proof(ctx, w, result.ID) })
	if err != nil {
		return local, fmt.Errorf("it is signed, but has no proof: %w", err)
	}
	return local, nil
}

func resultOf(r client.Result) tasks.Result { return converted[tasks.Result](r) }

// converted copies the fields that two types share by their names in JSON.
func converted[T any](from any) (to T) {
	text, _ := json.Marshal(from) // plain data, which has been validated
	_ = json.Unmarshal(text, &to)
	return to
}
