package tasks

import (
	"encoding/json"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/queue"
)

// Error is a failure with a stable code, such as "password_required". Every error that a
// [Client] returns wraps one. Package fault lists the codes.
type Error = fault.Error

// State is the stage of a job's life.
type State string

// The states. A job shows Succeeded or Failed only once its entry is in the audit log.
const (
	Queued    State = queue.Queued
	Running   State = queue.Running
	Succeeded State = queue.Succeeded
	Failed    State = queue.Failed
	Cancelled State = queue.Cancelled
)

// Ended reports whether a job in this state is over.
func (s State) Ended() bool { return s != Queued && s != Running }

// Result is a job's state and, once it has ended, its outcome.
type Result struct {
	ID           string `json:"id"`
	Source       string `json:"source"`
	State        State  `json:"state"`
	Output       string `json:"output,omitempty"`
	OutputSHA256 string `json:"output_sha256,omitempty"`
	AuditIndex   *int64 `json:"audit_index,omitempty"`
	Error        *Error `json:"error,omitempty"`
	Waiting      *Error `json:"waiting,omitempty"` // why an open job was last requeued

	Reference string `json:"reference,omitempty"`
	Tenant    string `json:"tenant,omitempty"`

	// Dismissed is set on a failure that needs no more attention: someone has said so, or a later
	// job has succeeded on its source.
	Dismissed bool `json:"dismissed,omitempty"`

	// FromLog is set if Redis has forgotten the job, and this is what the audit log recorded of it.
	// The output may have been moved or replaced since.
	FromLog bool `json:"from_log,omitempty"`

	Operation   Operation `json:"operation,omitempty"`
	InputSHA256 string    `json:"input_sha256,omitempty"`
	Format      string    `json:"format,omitempty"`
	Level       string    `json:"level,omitempty"`
	KeyID       string    `json:"key_id,omitempty"`
	Warnings    []string  `json:"warnings,omitempty"`

	// OutputVersion is the output's ETag when the job ended. Reused is set if the output and its
	// entry in the log were there already, so that nothing was signed.
	OutputVersion string `json:"output_version,omitempty"`
	Reused        bool   `json:"reused,omitempty"`

	// Counts has an archive job's objects by what became of them: recorded, renewed, rehashed,
	// unchanged or failed. It also counts those that are changed or missing, if there are any.
	Counts map[string]int64 `json:"counts,omitempty"`

	// Changed and Missing name the first hundred such objects, relative to the source.
	Changed []string `json:"changed,omitempty"`
	Missing []string `json:"missing,omitempty"`

	// A verify job succeeds by reaching a verdict: accepted, rejected or indeterminate.
	Verdict string          `json:"verdict,omitempty"`
	Report  json.RawMessage `json:"report,omitempty"` // a trust.Report

	Created time.Time `json:"created,omitzero"`
	Updated time.Time `json:"updated,omitzero"`

	// Job is the job as it was submitted.
	Job Job `json:"-"`
}

// OK reports whether the job succeeded and, if it verifies, accepted its document.
func (r Result) OK() bool {
	return r.State == Succeeded && (r.Verdict == "" || r.Verdict == "accepted")
}

func resultOf(record queue.Record) Result {
	// A part that is absent, or is from a later release, leaves its fields empty.
	var r Result
	_ = json.Unmarshal(record.Result, &r)
	_ = json.Unmarshal(record.Spec, &r.Job)
	_ = json.Unmarshal(record.Note, &r.Waiting)
	r.ID, r.State, r.AuditIndex = record.ID, State(record.State), record.Index
	r.Source, r.Operation = r.Job.Source, r.Job.Operation
	r.Reference, r.Tenant, r.Dismissed = r.Job.Reference, r.Job.Tenant, record.Dismissed
	r.Created, r.Updated = record.Created, record.Updated
	return r
}
