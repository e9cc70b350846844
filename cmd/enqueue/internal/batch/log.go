package batch

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/tasks"
)

const (
	checkpointWait = time.Minute
)

// Log opens the audit log.
func (r *Run) Log() (*audit.Log, error) {
	folder, err := r.Config.LogFolder()
	return audit.Open(auditlog.New(r.Store, folder, 0)), err
}

func (r *Run) prove(ctx context.Context, result *tasks.Result, write func(proof []byte) error) error {
	if r.Prover == nil || result.AuditIndex == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, checkpointWait)
	defer cancel()
	proof, err := r.Prover.Prove(ctx, *result.AuditIndex)
	if err != nil {
		return fmt.Errorf("it is signed, but has no proof: %w", err)
	}
	return write(proof)
}

// Reissue returns a request for each output that a key signed since a time, and that no later
// job has replaced. Each repeats its job's options on the same version of the source. Unless
// with.To is set, the new output is meant for the old one's location; outputs that were fetched from
// the staging prefix have no such location, and are only counted.
func (r *Run) Reissue(ctx context.Context, keyID string, since time.Time, with tasks.Job) (requests []tasks.Job, fetched int, err error) {
	log, err := r.Log()
	if err != nil {
		return nil, 0, err
	}
	byOutput, named := map[string]int{}, map[string]bool{}
	for e, err := range log.Since(ctx, since) {
		if err != nil {
			return nil, 0, err
		}
		if i, replaced := byOutput[e.Output]; replaced {
			requests[i] = tasks.Job{}
		}
		if e.KeyID != keyID || e.Output == "" {
			continue
		}
		job := again(e, with)
		if with.To != "" && named[job.Name] { // outputs from different folders may share a name
			job.Name = path.Join(e.Job, job.Name)
		}
		byOutput[e.Output], named[job.Name] = len(requests), true
		requests = append(requests, job)
	}
	requests = slices.DeleteFunc(requests, func(job tasks.Job) bool {
		if to, err := config.Folder(job.To); with.To == "" && err == nil && config.Within(to, r.Config.Staging) {
			fetched++
			return true
		}
		return job.Source == ""
	})
	return requests, fetched, nil
}

// again returns the job that repeats a logged one, with the settings of job.
func again(e audit.Entry, job tasks.Job) tasks.Job {
	_ = plan.SetOptions(&job, e.Details) // a worker wrote them from a job's own fields
	job.Operation = tasks.Operation(e.Kind)
	job.Tenant = e.Tenant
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
