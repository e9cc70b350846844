package worker

import (
	"context"
	"crypto"
	"fmt"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/manifest"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/internal/worker/archive"
)

// archiveStatusLife is how long the metrics show a source that is not archived again.
const archiveStatusLife = 35 * 24 * time.Hour

var archiveHashes = map[string]crypto.Hash{"": crypto.SHA256, "sha256": crypto.SHA256, "sha384": crypto.SHA384, "sha512": crypto.SHA512}

// archive brings the evidence records of a prefix up to date. Its entry in the log holds the digest
// of the latest manifest, so a run that changes nothing ends as the one before did, and adds none.
func (a *attempt) archive(ctx context.Context) error {
	opts := formats.Options{Level: formats.BT}
	if err := a.equip(&opts); err != nil {
		return err
	}
	destination, err := config.Folder(a.job.To)
	if err != nil {
		return err
	}
	if err := a.reserve(ctx, largeShare); err != nil {
		return err
	}
	run := archive.Run{
		Store: a.store, Source: a.plan.From, Destination: destination,
		Manifests: a.manifests(),
		Skip:      func(object store.Ref) bool { return a.config.Skips(a.plan.From, object, a.job.To) },
		WriteOnce: func(object store.Ref) bool { return config.Within(object, a.config.Archive.WriteOnce...) },
		Hash:      archiveHashes[a.job.Hash], RenewBefore: a.config.Archive.RenewBefore, Options: opts,
	}
	if a.claim.Starts > 1 {
		run.Resumes = a.claim.Queued
	}
	a.dirty = true
	outcome, err := run.Do(ctx)
	if err != nil {
		return err
	}
	a.newManifest = outcome.Wrote
	r := &a.result
	r.Format = formats.EvidenceRecord
	r.Output, r.OutputSHA256 = destination.String(), outcome.Manifest.SHA256
	r.Counts, r.Warnings = outcome.Counts, outcome.Warnings
	r.Changed, r.Missing = outcome.Changed, outcome.Missing
	if len(r.Changed)+len(r.Missing) > 0 {
		a.log.Warn("archived objects are changed or missing", "source", a.plan.From.String(), "changed", r.Changed, "missing", r.Missing)
	}
	status := telemetry.ArchiveStatus{
		Destination: r.Output, Ended: time.Now().UTC(), Counts: r.Counts, Job: a.claim.ID, Tenant: a.job.Tenant, RenewalDue: outcome.RenewalDue,
	}
	if err := a.queue.Report(ctx, telemetry.ArchiveReports, a.plan.From.String(), status, archiveStatusLife); err != nil {
		return err
	}
	switch {
	case outcome.Violations > 0:
		return fault.New(fault.ArchiveChanged, "the archive is write-once, and has objects that are changed or missing: %d", outcome.Violations).
			WithHint("restore them; to accept a loss, move the object's record into %s", destination.Join(manifest.Superseded))
	case outcome.Err != nil:
		return fmt.Errorf("%d objects have no current record, among them %w", outcome.Counts["failed"], outcome.Err)
	case outcome.Manifest.SHA256 == "":
		r.Warnings = append(r.Warnings, "the prefix holds no objects")
	}
	return nil
}

// manifests returns the folder of an archive job's manifests.
func (a *attempt) manifests() store.Ref {
	destination, _ := config.Folder(a.job.To) // the plan has checked it
	return a.logFolder.Join(manifest.Folder(destination.String()))
}

// nameObjects puts the first few names in an entry's details, a line each. The manifest has them all.
func nameObjects(details map[string]string, key string, names []string) {
	const most = 10
	if len(names) > 0 {
		details[key] = strings.Join(names[:min(len(names), most)], "\n")
	}
}
