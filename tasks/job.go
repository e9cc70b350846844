// Package tasks submits work to Signmill and follows it. It needs no cgo.
//
// Start with [Open], then [Client.Submit] and [Client.Wait]; for many documents, with
// [Client.NewBatch]. Submitting the same job again is safe: it has the same id, and a worker
// signs again only if the job's output is missing or out of date.
package tasks

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
)

// Version is the newest version of the job payload. Version 2 adds [Job.Seal] and [Job.Reference].
const Version = 2

const maxReference = 200

// Operation is the kind of a job.
type Operation string

// The operations.
const (
	Sign   Operation = "sign"   // sign the source
	Verify Operation = "verify" // validate the source's signatures
	Extend Operation = "extend" // raise the source's signatures to a level
	Chain  Operation = "chain"  // verify the source, a JWS, and wrap it in a signature of ours

	// Archive writes an evidence record for each new or changed object under the source prefix.
	Archive Operation = "archive"
)

var operations = []Operation{Sign, Verify, Extend, Chain, Archive}

// Priority is a job's urgency.
type Priority string

// The priorities. Bulk jobs never hold up the others.
const (
	High   Priority = "high"
	Normal Priority = "normal"
	Bulk   Priority = "bulk"
)

// Job is a piece of work on one object. It names a profile, never a key, PIN or password.
type Job struct {
	Version   int       `json:"version,omitempty"` // set by Submit
	Operation Operation `json:"operation"`
	Tenant    string    `json:"tenant,omitempty"` // empty for the operator's own jobs

	Source        string `json:"source"`                      // s3://BUCKET/KEY, or a prefix ending in "/" for a pack or archive
	SourceVersion string `json:"source_version,omitempty"`    // its ETag; looked up by Submit if empty
	Payload       string `json:"payload,omitempty" option:""` // what a detached source covers; by default the object beside it

	// To is the prefix under which the output gets Name, with its format's suffix. A To that has
	// the source's extension or the format's suffix names the output itself.
	To        string `json:"to,omitempty"`
	Name      string `json:"name,omitempty" option:""` // by default the source's base name
	Overwrite bool   `json:"overwrite,omitempty"`      // replace another object at the output's location

	Profile string `json:"profile,omitempty"`
	Format  string `json:"format,omitempty"`            // by default chosen by content
	Level   string `json:"level,omitempty"`             // B-B, B-T, B-LT or B-LTA; never less than the profile's
	Trust   string `json:"trust,omitempty" option:""`   // the name of a trust file in the worker's config
	Purpose string `json:"purpose,omitempty" option:""` // what the signer must be allowed to sign

	// These replace the profile's settings for a PDF.
	Field    string `json:"field,omitempty" option:"PDF.Field"`
	Certify  int    `json:"certify,omitempty" option:"PDF.Certify"`
	Reason   string `json:"reason,omitempty" option:"PDF.Reason"`
	Location string `json:"location,omitempty" option:"PDF.Location"`
	Contact  string `json:"contact,omitempty" option:"PDF.Contact"`

	// Seal places and fills in the profile's visible seal for this PDF.
	Seal *Seal `json:"seal,omitzero"`

	// A pack's position in its series, by which a verifier refuses an older one.
	Series        string `json:"series,omitempty" option:"Pack.Series"`
	SeriesVersion int64  `json:"series_version,omitempty" option:"Pack.Version"`

	// Hash is that of an archive's records: sha256, sha384 or sha512. Weaker ones are moved to it.
	Hash string `json:"hash,omitempty"`

	// These are for [Client.SubmitPrefix], which sets Each to the batch that a worker is to fill.
	Each    string `json:"each,omitempty"`
	OnlyNew bool   `json:"only_new,omitempty"` // skip sources whose current version has its output

	// Nonce sets a job apart from one that is otherwise the same, so that the work is done again.
	Nonce string `json:"nonce,omitempty" option:""`

	// Reference is the caller's own name for the work, such as an invoice's number. It comes back in
	// the result and is kept in the audit log, and jobs can be found by it. Another reference makes
	// another job, which does not sign again if it finds the same output at its destination.
	Reference string `json:"reference,omitempty"`

	// The rest is no part of the job's identity.
	Priority  Priority `json:"priority,omitempty"`
	Requester string   `json:"requester,omitempty"` // who asked, for the audit log
	Batch     string   `json:"batch,omitempty"`     // set by Batch.Add
	Trace     string   `json:"trace,omitempty"`     // a W3C traceparent, under which workers put their spans
	Download  Download `json:"download,omitzero"`

	// KeepVersion holds a retry to SourceVersion. Otherwise the retry of a job that has failed or was
	// cancelled takes the source as it is by then.
	KeepVersion bool `json:"keep_version,omitempty"`

	// Origin names the document if Source is only a copy, such as an upload. A success dismisses the
	// earlier failures that have its origin, or without one its source. It is not stored.
	Origin string `json:"-"`
}

// Download is for a producer that fetches the output from To and keeps it elsewhere. It lets a
// worker recognize that copy as the job's output after the one under To has been deleted.
type Download struct {
	Path    string `json:"path,omitempty"`    // of the file that is there now, if there is one
	SHA256  string `json:"sha256,omitempty"`  // of that file, in hex
	Replace bool   `json:"replace,omitempty"` // as Overwrite, for that file and the object under To
}

// ID derives the job's id from what it does. SourceVersion must be set by then.
func (j Job) ID() string {
	j.Version, j.Priority, j.Requester, j.Batch, j.Trace = 0, "", "", "", ""
	j.Download = Download{}
	j.KeepVersion = false
	if j.Format == formats.Auto {
		j.Format = ""
	}
	identity, _ := json.Marshal(j) // strings and numbers cannot fail
	sum := sha256.Sum256(identity)
	return hex.EncodeToString(sum[:16])
}

// oldestVersion returns the first version of the payload that can hold the job. An older worker
// then runs the jobs that it understands whole, and refuses the others.
func (j Job) oldestVersion() int {
	if j.Seal.IsZero() && j.Reference == "" {
		return 1
	}
	return 2
}

// Validate refuses a job that no worker could run, with code invalid_request.
func (j Job) Validate() error { return j.validate(j.Each != "") }

// ValidatePrefix is Validate for a job that is meant for [Client.SubmitPrefix].
func (j Job) ValidatePrefix() error { return j.validate(true) }

func (j Job) validate(forEachObject bool) error {
	invalid := func(format string, args ...any) error { return fault.New(fault.InvalidRequest, format, args...) }
	source, err := store.ParseRef(j.Source)
	switch {
	case j.Version > Version:
		return fault.New(fault.NewerFormat, "the job has version %d, and this release reads up to %d", j.Version, Version).
			WithHint("upgrade the workers, then retry the job")
	case !slices.Contains(operations, j.Operation):
		return invalid("operation %q is not one of %v", j.Operation, operations)
	case err != nil:
		return invalid("source: %w", err)
	case j.Operation == Archive && !source.IsPrefix():
		return invalid("source %s must be a prefix, which ends in \"/\"", j.Source)
	case j.Hash != "" && !slices.Contains(config.Hashes(), j.Hash):
		return invalid("hash %q is not one of %v", j.Hash, config.Hashes())
	case source.IsPrefix() && !j.TakesPrefix() && !forEachObject:
		return invalid("source %s is a prefix, which takes a batch, or a format that signs folders", j.Source)
	case j.Format != "" && j.Format != formats.Auto && !slices.Contains(formats.Names(), j.Format):
		return invalid("format %q is not auto or one of %v", j.Format, formats.Names())
	case j.Operation == Extend && !formats.Level(j.Level).Includes(formats.BT):
		return invalid("level %q is not B-T, B-LT or B-LTA, one of which extend needs", j.Level)
	case j.Level != "" && !formats.Level(j.Level).Valid():
		return invalid("level %q is not B-B, B-T, B-LT or B-LTA", j.Level)
	case j.Certify < 0 || j.Certify > 3:
		return invalid("certify is %d, and must be 1, 2 or 3", j.Certify)
	case !slices.Contains([]Priority{"", High, Normal, Bulk}, j.Priority):
		return invalid("priority %q is not high, normal or bulk", j.Priority)
	case utf8.RuneCountInString(j.Reference) > maxReference || !utf8.ValidString(j.Reference) || strings.ContainsFunc(j.Reference, unicode.IsControl):
		return invalid("reference must be one line of text, of at most %d characters", maxReference)
	case j.Tenant != "" && !config.ValidName(j.Tenant):
		return invalid("%q cannot be a tenant's name", j.Tenant)
	}
	if _, err := store.ParseRef(j.Payload); err != nil && j.Payload != "" {
		return invalid("payload: %w", err)
	}
	if _, err := store.ParseRef(j.To); err != nil && j.Operation != Verify {
		return invalid("to: %w", err)
	}
	return j.Seal.validate()
}

// TakesPrefix reports whether the job treats a whole prefix as its one source.
func (j Job) TakesPrefix() bool {
	_, signsFolders := formats.SignsFolders(j.Format)
	return signsFolders || j.Operation == Archive
}
