package batch

import (
	"cmp"
	"context"
	"crypto/sha256"
	"iter"
	"math"
	"path"
	"strings"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/tasks"
)

// Reissue stands for the outputs that a key signed, and that no later job has replaced. It holds
// only a digest and an index for each, and reads their entries again as it submits them.
type Reissue struct {
	// Fetched counts the outputs that were downloaded from the staging prefix. They have no location
	// in the store, so without a new destination they cannot be signed again.
	Fetched int

	run    *Run
	log    *audit.Log
	with   tasks.Job
	latest map[nameDigest]int64 // an output's location, and the index of the entry that wrote it
	tenant string               // of all the entries, or "" if they differ
}

// nameDigest is short, yet nobody can find two names that share one.
type nameDigest [20]byte

func digestOfName(name string) nameDigest {
	sum := sha256.Sum256([]byte(name))
	return nameDigest(sum[:])
}

// FindReissue reads the log from a time on. Each new job repeats its entry's options on the same
// version of the source, with the settings of with. Unless with.To is set, its output takes the
// old one's location.
func (r *Run) FindReissue(ctx context.Context, keyID string, since time.Time, with tasks.Job) (*Reissue, error) {
	if with.To != "" {
		if err := validate(tasks.Job{Operation: tasks.Sign, To: with.To}); err != nil {
			return nil, err
		}
	}
	log, err := r.Log()
	if err != nil {
		return nil, err
	}
	found := &Reissue{run: r, log: log, with: with, latest: map[nameDigest]int64{}}
	fetched := map[nameDigest]bool{}
	tenants := map[string]bool{}
	for e, err := range log.Since(ctx, since) {
		if err != nil {
			return nil, err
		}
		if e.Output == "" || e.Outcome != string(tasks.Succeeded) {
			continue
		}
		output := digestOfName(e.Output)
		delete(found.latest, output)
		delete(fetched, output)
		switch {
		case e.KeyID != keyID:
		case with.To == "" && r.isStaged(e.Output):
			fetched[output] = true
		default:
			found.latest[output] = e.Index
			found.tenant = e.Tenant
			tenants[e.Tenant] = true
		}
	}
	found.Fetched = len(fetched)
	if len(tenants) > 1 {
		found.tenant = "" // a batch's tenant sees all its jobs
	}
	return found, nil
}

func (r *Run) isStaged(location string) bool {
	ref, err := config.Folder(location)
	return err == nil && config.Within(ref, r.Config.Staging)
}

// Count returns how many outputs can be signed again.
func (s *Reissue) Count() int { return len(s.latest) }

// Submit submits the jobs as a batch, and prints their results.
func (s *Reissue) Submit(ctx context.Context, label string) error {
	s.run.Printer.Progress.Expect(s.Count())
	_, err := s.run.submit(ctx, label, s.tenant, s.documents(ctx), true)
	return err
}

// DryRun is [Run.DryRun] for the jobs.
func (s *Reissue) DryRun(ctx context.Context) error { return s.run.dryRun(ctx, s.documents(ctx)) }

func (s *Reissue) documents(ctx context.Context) iter.Seq2[document, error] {
	return func(yield func(document, error) bool) {
		for job, err := range s.requests(ctx) {
			if err != nil {
				yield(document{}, err)
				return
			}
			for doc, err := range s.run.documents(ctx, []tasks.Job{job}) {
				if !yield(doc, err) || err != nil {
					return
				}
			}
		}
	}
}

// requests reads the entries again, from the first that was found to the last.
func (s *Reissue) requests(ctx context.Context) iter.Seq2[tasks.Job, error] {
	return func(yield func(tasks.Job, error) bool) {
		if len(s.latest) == 0 {
			return
		}
		first, last := int64(math.MaxInt64), int64(0)
		for _, index := range s.latest {
			first, last = min(first, index), max(last, index)
		}
		named := map[nameDigest]bool{}
		for e, err := range s.log.Entries(ctx, first) {
			if err != nil {
				yield(tasks.Job{}, err)
				return
			}
			if index, found := s.latest[digestOfName(e.Output)]; !found || index != e.Index {
				continue
			}
			job := again(e, s.with)
			if s.with.To != "" { // outputs from different folders may share a name
				if named[digestOfName(job.Name)] {
					job.Name = path.Join(e.Job, job.Name)
				}
				named[digestOfName(job.Name)] = true
			}
			if !yield(job, nil) || e.Index == last {
				return
			}
		}
	}
}

// again returns the job that repeats a logged one, with the settings of job.
func again(e audit.Entry, job tasks.Job) tasks.Job {
	_ = plan.SetOptions(&job, e.Details) // a worker wrote them from a job's own fields
	job.Operation = tasks.Operation(e.Kind)
	job.Tenant, job.Reference = e.Tenant, e.Reference
	job.KeepVersion = true
	job.Source, job.SourceVersion = e.Source, e.SourceVersion
	job.Profile = cmp.Or(job.Profile, e.Profile)
	job.Format, job.Level = e.Format, e.Level
	job.Nonce = "reissue " + e.Job

	suffix := catalog.LikelySuffix(e.Format, "")
	if job.Operation == tasks.Chain {
		suffix = path.Ext(e.Output)
	}
	output := strings.TrimSuffix(e.Output, suffix)
	manifest, _ := formats.SignsFolders(e.Format)
	if manifest != "" && strings.HasSuffix(e.Source, "/") {
		output = strings.TrimSuffix(e.Output, "/"+manifest)
	} else {
		job.Name = cmp.Or(job.Name, path.Base(output))
	}
	job.To = cmp.Or(job.To, strings.TrimSuffix(output, job.Name))
	return job
}
