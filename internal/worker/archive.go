package worker

import (
	"context"
	"crypto"
	"crypto/sha256"
	"fmt"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/worker/archive"
)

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
		Hash:      archiveHashes[a.job.Hash], RenewBefore: a.config.Archive.RenewBefore, Options: opts,
	}
	a.dirty = true
	outcome, err := run.Do(ctx)
	if err != nil {
		return err
	}
	a.result.Format, a.result.Output, a.result.OutputSHA256 = formats.EvidenceRecord, destination.String(), outcome.Manifest.SHA256
	a.result.Counts, a.result.Warnings = outcome.Counts, outcome.Warnings
	if outcome.Err != nil {
		return fmt.Errorf("%d objects have no current record, among them %w", outcome.Counts["failed"], outcome.Err)
	}
	if outcome.Manifest.SHA256 == "" {
		a.result.Warnings = append(a.result.Warnings, "the prefix holds no objects")
		return nil
	}
	return a.recallIfOld(ctx, outcome.Manifest.Written)
}

// manifests returns the folder of an archive job's manifests.
func (a *attempt) manifests() store.Ref {
	destination, _ := config.Folder(a.job.To) // the plan has checked it
	return a.logFolder.Join(fmt.Sprintf("archives/%.16x/", sha256.Sum256([]byte(destination.String()))))
}
