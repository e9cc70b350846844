package client

import (
	"encoding/json"
	"time"
)

// These types repeat those of package tasks and of the server, which link Redis and S3. A test in
// package api keeps them in step.

// Options are a job's settings. Each that is unset keeps the profile's, or the batch's.
type Options struct {
	Reference string `json:"reference,omitempty"` // your own name for the work, by which it can be found
	To        string `json:"to,omitempty"`        // a prefix in the store; by default the output is kept for download
	Profile   string `json:"profile,omitempty"`
	Format    string `json:"format,omitempty"`
	Level     string `json:"level,omitempty"` // B-B, B-T, B-LT or B-LTA
	Nonce     string `json:"nonce,omitempty"` // has the same work done again

	Trust   string `json:"trust,omitempty"`   // the trust file to verify by
	Purpose string `json:"purpose,omitempty"` // what the signer must be allowed to sign
	Payload string `json:"payload,omitempty"` // the address of what a detached signature covers

	// These are for a PDF.
	Field    string `json:"field,omitempty"`
	Certify  int    `json:"certify,omitempty"`
	Reason   string `json:"reason,omitempty"`
	Location string `json:"location,omitempty"`
	Contact  string `json:"contact,omitempty"`
	Seal     *Seal  `json:"seal,omitempty"`

	// These are for a pack.
	Series        string `json:"series,omitempty"`
	SeriesVersion int64  `json:"series_version,omitempty"`

	// These hold for a whole batch, so a [Source] must leave them unset.
	Tenant    string `json:"tenant,omitempty"` // for an operator's token only
	Overwrite bool   `json:"overwrite,omitempty"`
	Hash      string `json:"hash,omitempty"`     // of an archive's records
	Priority  string `json:"priority,omitempty"` // high, normal or bulk
	Webhook   string `json:"webhook,omitempty"`  // the name of a configured endpoint, to be told of the end
}

// Seal places and fills in the profile's visible seal.
type Seal struct {
	Page   int               `json:"page,omitempty"` // from 1, or from -1 for the last
	Corner string            `json:"corner,omitempty"`
	X      *float64          `json:"x,omitempty"` // in points
	Y      *float64          `json:"y,omitempty"`
	Anchor string            `json:"anchor,omitempty"` // text in the PDF at which it is placed
	Values map[string]string `json:"values,omitempty"` // for the placeholders in its text
}

// Job is a piece of work on one object.
type Job struct {
	Operation string `json:"operation"`      // sign, verify, extend, chain or archive
	Source    string `json:"source"`         // an address in the store, or one from [Client.Upload]
	Name      string `json:"name,omitempty"` // the output's path under To; by default the source's base name
	Options

	// Origin names an uploaded document. A success dismisses the earlier failures that have its origin.
	Origin string `json:"origin,omitempty"`

	// Download describes the output that the caller has kept from an earlier run, for a job without To.
	Download *Download `json:"download,omitempty"`
}

// Download lets a worker recognize a file as a job's output after its own copy has expired. The job
// then succeeds with that file's digest, and has nothing to download.
type Download struct {
	Path    string `json:"path,omitempty"`    // its name
	SHA256  string `json:"sha256,omitempty"`  // in hex
	Replace bool   `json:"replace,omitempty"` // sign afresh if it is out of date, or is another job's
}

// Batch asks for a job for each object under a prefix, or in a list of up to 1,000.
type Batch struct {
	Operation string   `json:"operation"`
	Prefix    string   `json:"source,omitempty"`
	Sources   []Source `json:"sources,omitempty"`
	OnlyNew   bool     `json:"only_new,omitempty"` // skip a prefix's objects that have their output
	Label     string   `json:"label,omitempty"`
	Options
}

// Source is one object of a [Batch], with the options in which it differs.
type Source struct {
	Source string `json:"source"`
	Name   string `json:"name,omitempty"`
	Options
}

// The states of a job.
const (
	Queued    = "queued"
	Running   = "running"
	Succeeded = "succeeded"
	Failed    = "failed"
	Cancelled = "cancelled"
)

// Result is a job's state and, once it has ended, its outcome.
type Result struct {
	ID        string `json:"id"`
	State     string `json:"state"`
	Operation string `json:"operation,omitempty"`
	Reference string `json:"reference,omitempty"`
	Tenant    string `json:"tenant,omitempty"`

	Source        string `json:"source"`
	InputSHA256   string `json:"input_sha256,omitempty"`
	Output        string `json:"output,omitempty"`
	OutputSHA256  string `json:"output_sha256,omitempty"`
	OutputVersion string `json:"output_version,omitempty"`
	Format        string `json:"format,omitempty"`
	Level         string `json:"level,omitempty"`
	KeyID         string `json:"key_id,omitempty"`
	AuditIndex    *int64 `json:"audit_index,omitempty"`

	Error     *Error   `json:"error,omitempty"`
	Waiting   *Error   `json:"waiting,omitempty"` // why an open job was last requeued
	Warnings  []string `json:"warnings,omitempty"`
	Reused    bool     `json:"reused,omitempty"`    // the output was there already, so nothing was signed
	Dismissed bool     `json:"dismissed,omitempty"` // the failure needs no more attention
	FromLog   bool     `json:"from_log,omitempty"`  // only the audit log remembers the job

	// A verify job succeeds by reaching a verdict: accepted, rejected or indeterminate.
	Verdict string          `json:"verdict,omitempty"`
	Report  json.RawMessage `json:"report,omitempty"`

	// An archive job counts its objects by what became of them, and names the first that are wrong.
	Counts  map[string]int64 `json:"counts,omitempty"`
	Changed []string         `json:"changed,omitempty"`
	Missing []string         `json:"missing,omitempty"`

	Created time.Time `json:"created,omitzero"`
	Updated time.Time `json:"updated,omitzero"`
}

// Ended reports whether the job is over.
func (r Result) Ended() bool { return r.State != Queued && r.State != Running }

// OK reports whether the job succeeded and, if it verifies, accepted its document.
func (r Result) OK() bool {
	return r.State == Succeeded && (r.Verdict == "" || r.Verdict == "accepted")
}

// BatchStatus counts a batch's jobs by state.
type BatchStatus struct {
	ID        string    `json:"id"`
	Tenant    string    `json:"tenant,omitempty"`
	Label     string    `json:"label,omitempty"`
	Created   time.Time `json:"created"`
	Sealed    bool      `json:"sealed"` // no more jobs will be added
	Done      bool      `json:"done"`   // it is sealed, and every job has ended
	Total     int64     `json:"total"`
	Open      int64     `json:"open"`
	Succeeded int64     `json:"succeeded"`
	Failed    int64     `json:"failed"`
	Cancelled int64     `json:"cancelled"`
}

// Paused says that no job of a tenant is started.
type Paused struct {
	Tenant string    `json:"tenant"` // or "*" for all
	Since  time.Time `json:"since"`
	By     string    `json:"by,omitempty"`
}
