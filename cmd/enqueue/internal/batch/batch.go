// Package batch turns a command line's files, folders, prefixes and lists into a batch, and the
// batch's results into local files and reports.
//
// Start with [Run]. Workers read and write files in the config's folders where they lie. Other
// local files travel through the staging prefix, under names that derive from their path and
// content, so that the same command again finds the same jobs.
package batch

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/client"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/backend"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// Run is one command's work. Its requests are jobs whose Source, Payload and To may be local
// paths, and whose Source may be a folder or prefix.
type Run struct {
	Config  *config.Config
	Client  *tasks.Client
	Store   store.Store
	API     *client.Client // set in place of those three, for a run through the HTTP API
	Printer *Printer
	Prover  *audit.Prover // if set, a proof is written beside each output

	Selection Selection

	staged   sync.Map     // a job's id to its document, if its source or destination is local
	accepted marks        // of the jobs that Submit has added
	copied   atomic.Int64 // bytes uploaded and downloaded
	newInRow atomic.Int64 // how many files in a row were not yet in the staging prefix

	foldersOnce sync.Once
	folders     store.Folders // those that the config names

	largeOnce    sync.Once
	largeUploads chan struct{} // see awaitLargeUpload

	againMu sync.Mutex
	again   []document // to be staged once more
}

// Submit submits the requests as a batch. With wait, it prints the results as they come.
func (r *Run) Submit(ctx context.Context, label string, requests []tasks.Job, wait bool) (*tasks.Batch, error) {
	count, err := r.preflight(ctx, requests)
	if err != nil {
		return nil, err
	}
	r.Printer.Progress.Expect(count)
	return r.submit(ctx, label, tenantOf(requests), r.documents(ctx, requests), wait)
}

// tenantOf returns the tenant of a batch of these requests. It sees all the batch's jobs.
func tenantOf(requests []tasks.Job) string {
	tenant := requests[0].Tenant
	if slices.ContainsFunc(requests, func(job tasks.Job) bool { return job.Tenant != tenant }) {
		return ""
	}
	return tenant
}

// submit runs documents as a batch, and then again those whose staged copies another run removed.
func (r *Run) submit(ctx context.Context, label, tenant string, docs iter.Seq2[document, error], wait bool) (*tasks.Batch, error) {
	for {
		r.again = nil
		batch, err := r.runBatch(ctx, label, tenant, docs, wait)
		if err != nil || len(r.again) == 0 {
			return batch, err
		}
		docs = each(r.again)
	}
}

func (r *Run) runBatch(ctx context.Context, label, tenant string, docs iter.Seq2[document, error], wait bool) (*tasks.Batch, error) {
	batch, err := r.Client.NewBatch(ctx, tenant, label)
	if err != nil {
		return nil, err
	}
	r.accepted = marks{}
	group, running := errgroup.WithContext(ctx)
	group.Go(func() error {
		err := r.add(running, batch, docs)
		// Seal the batch even after an error, so that it ends when its jobs have.
		sealErr := batch.Seal(context.WithoutCancel(ctx))
		if err != nil {
			return err
		}
		return sealErr
	})
	if wait {
		group.Go(func() error { return r.Follow(running, batch) })
	}
	if err := group.Wait(); err != nil {
		return batch, err
	}
	// A Redis that fails over can lose its last writes and keep the batch, which then ends short.
	status, err := batch.Status(ctx)
	if lost := int64(len(r.accepted.all)-len(r.accepted.repeated())) - status.Total; err == nil && lost > 0 {
		err = fault.New(fault.QueueUnavailable, "Redis has lost %d of the batch's jobs", lost).WithHint("run the same command again; nothing is done twice")
	}
	return batch, err
}

// stopsRun reports whether an error is one that every other document would meet too.
func stopsRun(ctx context.Context, err error) bool {
	code := fault.CodeOf(err)
	return err != nil && (ctx.Err() != nil || code.Class() == fault.Outage || code == fault.InvalidConfig || code == fault.BucketNotFound)
}

func refused(doc document, err error) tasks.Result {
	return tasks.Result{Source: doc.Source, Operation: doc.Operation, Reference: doc.Reference, State: tasks.Failed, Error: fault.From(err)}
}

// Follow prints a batch's results until it is done, and downloads the outputs that have a local destination.
func (r *Run) Follow(ctx context.Context, batch *tasks.Batch) error {
	group, ctx := r.newTransfers(ctx)
	proofs := proofMaker{prover: r.Prover, patience: checkpointWait}
	var told int64
	defer r.Printer.Progress.Watch(func() string {
		if mib := r.copied.Load() >> 20; mib > told {
			told = mib
			return fmt.Sprintf("%d MiB copied to and from the store so far", mib)
		}
		return whyWaiting(ctx, r.Client, batch)
	})()
	for result, err := range batch.Results(ctx) {
		if fault.CodeOf(err) == fault.QueueUnavailable {
			continue // whyWaiting reports the outage
		}
		if err != nil {
			return group.Wait(err)
		}
		earlier := result.Reused || result.Job.Batch != batch.ID
		proof := proofs.of(ctx, result)
		group.Go(func() error {
			err := r.deliver(ctx, &result, proof)
			if errors.Is(err, errStagedAgain) {
				return nil
			}
			if stopsRun(ctx, err) {
				return err
			}
			if err != nil {
				result.State, result.Error = tasks.Failed, fault.From(err)
			}
			return r.Printer.Print(result, earlier)
		})
	}
	return group.Wait(nil)
}

const waitingForResume = "waiting: jobs are paused\nhint: an operator ends that with: enqueue resume"

func whyWaiting(ctx context.Context, client *tasks.Client, batch *tasks.Batch) string {
	open, _, err := client.List(ctx, tasks.Query{Batch: batch.ID, States: []tasks.State{tasks.Queued}, Limit: chunkSize})
	if err != nil && !errors.Is(err, context.Canceled) {
		return fmt.Sprintf("waiting: %v", err)
	}
	running := len(open) == 0
	for _, job := range open {
		if job.Waiting != nil {
			return fmt.Sprintf("waiting: %s [%s]\nhint: %s", job.Waiting.Message, job.Waiting.Code, job.Waiting.Hint)
		}
		running = running || job.State == tasks.Running
	}
	if running {
		return ""
	}
	pauses, _ := (*backend.Conn)(client).Queue().Pauses(ctx)
	if slices.ContainsFunc(pauses, func(p queue.Paused) bool { return p.Covers(open[0].Tenant) }) {
		return waitingForResume
	}
	return "waiting for a worker: none is running, or all are busy"
}
