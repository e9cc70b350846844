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
func (t *try) archive(ctx context.Context) error {
	opts := formats.Options{Level: formats.BT}
	if err := t.equip(&opts); err != nil {
		return err
	}
	destination, err := config.Folder(t.job.To)
	if err != nil {
		return err
	}
	if err := t.reserve(ctx, largeShare); err != nil {
		return err
	}
	run := archive.Run{
		Store: t.store, Source: t.plan.From, Destination: destination,
		Manifests: t.manifests(),
		Skip:      func(object store.Ref) bool { return t.config.Skips(t.plan.From, object, t.job.To) },
		Hash:      archiveHashes[t.job.Hash], RenewBefore: t.config.Archive.RenewBefore, Options: opts,
	}
	t.dirty = true
	outcome, err := run.Do(ctx)
	if err != nil {
		return err
	}
	t.result.Format, t.result.Output, t.result.OutputSHA256 = formats.EvidenceRecord, destination.String(), outcome.Manifest.SHA256
	t.result.Counts, t.result.Warnings = outcome.Counts, outcome.Warnings
	if outcome.Err != nil {
		return fmt.Errorf("%d objects have no current record, among them %w", outcome.Counts["failed"], outcome.Err)
	}
	if outcome.Manifest.SHA256 == "" {
		t.result.Warnings = append(t.result.Warnings, "the prefix holds no objects")
		return nil
	}
	return t.recallIfOld(ctx, outcome.Manifest.Written)
}

// manifests returns the folder of an archive job's manifests.
func (t *try) manifests() store.Ref {
	destination, _ := config.Folder(t.job.To) // the plan has checked it
	return t.logFolder.Join(fmt.Sprintf("archives/%.16x/", sha256.Sum256([]byte(destination.String()))))
}
