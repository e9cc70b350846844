package worker

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strconv"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// The names in an entry's details, beside those of the job's options.
const (
	detailOutputVersion = "output_version"
	detailSettings      = "settings"
	detailReuses        = "reuses" // the index of the entry that the output was first logged with
)

// report is a job's result, with what a later submission needs to tell whether it still holds.
// Redis keeps it as JSON, of which producers read the tasks.Result.
type report struct {
	tasks.Result
	SourceVersion string `json:"source_version,omitempty"`
	Algorithm     string `json:"algorithm,omitempty"`
	Settings      string `json:"settings,omitempty"` // the digest of the profile's settings
	TrustDigest   string `json:"-"`
	Reuses        *int64 `json:"-"` // see detailReuses
}

func (r *report) recipe() plan.Recipe {
	return plan.Recipe{Level: r.Level, Algorithm: r.Algorithm, Settings: r.Settings}
}

// describes reports whether an object is the very version that the job wrote or last checked.
func (r *report) describes(object store.Object) bool {
	return r.OutputVersion != "" && r.OutputVersion == object.ETag && r.Output == object.Ref.String()
}

// reportOf returns the result that a logged success stands for.
func reportOf(e audit.Entry) *report {
	return &report{
		Result: tasks.Result{
			ID: e.Job, Reference: e.Reference, Source: e.Source, AuditIndex: &e.Index, InputSHA256: e.InputSHA256,
			Output: e.Output, OutputSHA256: e.OutputSHA256, OutputVersion: e.Details[detailOutputVersion],
			Format: e.Format, Level: e.Level, KeyID: e.KeyID,
		},
		SourceVersion: e.SourceVersion, Algorithm: e.Algorithm, Settings: e.Details[detailSettings],
	}
}

// entry describes an end of the job for the log.
func (a *attempt) entry(state tasks.State, r report) audit.Entry {
	job := a.job
	e := audit.Entry{
		Time: time.Now().UTC(), Kind: audit.Kind(job.Operation), Job: a.claim.ID, Outcome: string(state),
		Batch: job.Batch, Tenant: job.Tenant, Requester: job.Requester, Reference: job.Reference,
		Source: job.Source, SourceVersion: job.SourceVersion, InputSHA256: r.InputSHA256,
		Output: r.Output, OutputSHA256: r.OutputSHA256,
		Profile: job.Profile, Format: r.Format, Level: r.Level, Algorithm: r.Algorithm, KeyID: r.KeyID,
		ErrorCode: string(a.verdictCode), Verdict: r.Verdict, TrustDigest: r.TrustDigest,
		Details: plan.OptionValues(job), // enough to do the job again with another key
	}
	if a.plan != nil {
		e.Profile = a.plan.Profile
	}
	if r.Error != nil {
		e.ErrorCode = string(r.Error.Code)
	}
	if r.OutputVersion != "" {
		e.Details[detailOutputVersion] = r.OutputVersion
	}
	if r.Settings != "" {
		e.Details[detailSettings] = r.Settings
	}
	if r.Reuses != nil {
		e.Details[detailReuses] = strconv.FormatInt(*r.Reuses, 10)
	}
	for name, count := range r.Counts {
		e.Details[name] = strconv.FormatInt(count, 10)
	}
	nameObjects(e.Details, "changed_names", r.Changed)
	nameObjects(e.Details, "missing_names", r.Missing)
	return e
}

// outcomeOf names what an entry says of its job. A job that ends the same way again is not
// logged again; another artifact, failure or verdict is.
func outcomeOf(e audit.Entry) string {
	sum := sha256.Sum256(fmt.Append(nil, e.Outcome, "|", cmp.Or(e.OutputSHA256, e.ErrorCode+e.Verdict+e.TrustDigest+e.InputSHA256)))
	return hex.EncodeToString(sum[:8])
}
