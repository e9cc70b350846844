package worker

import (
	"context"
	"encoding/hex"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/tasks"
)

// The metadata by which a job knows its own output before that is in the log.
const (
	metaJob      = catalog.JobMetadata
	metaFormat   = "signmill-format"
	metaLevel    = "signmill-level"
	metaKey      = "signmill-key"
	metaSettings = "signmill-settings"
	metaTrust    = "signmill-trust"
	metaTime     = "signmill-time" // a restored copy has another date in the store
)

// claimDestination returns where the output goes, now that the input's format is known. It fails
// if something is in the way that the job may not replace, so that nothing is signed in vain.
func (a *attempt) claimDestination(ctx context.Context, in *input) (destination, error) {
	ref, err := a.plan.Destination(in.format)
	if err != nil {
		return destination{}, err
	}
	if a.downloadsOver(ref) && !a.mayReplace() {
		return destination{}, notOurs(a.job.Download.Path)
	}
	dest, err := a.destination(ctx, ref)
	if err != nil || dest.done || dest.occupied == nil {
		return dest, err
	}
	if !a.mayReplace() {
		return dest, dest.occupied
	}
	// A file's version includes its inode, so this is the source under another name.
	if ref.IsFile() && in.source != nil && dest.etag == in.source.Object().ETag {
		return dest, plan.ReplacesSource()
	}
	return dest, nil
}

// createOutput starts the output, which stays invisible until it is published.
func (a *attempt) createOutput(ctx context.Context, in *input, dest destination) store.Writer {
	a.result.Settings = a.plan.SettingsDigest(in.format)
	if a.job.Operation == tasks.Chain {
		a.result.TrustDigest = a.trust[a.plan.Trust].Digest()
	}
	// A replacement names the version that it replaces, so that two attempts cannot both succeed.
	opts := store.CreateOptions{ContentType: in.format.ContentType, Replace: dest.etag, Metadata: map[string]string{
		metaJob:      a.claim.ID,
		metaFormat:   in.format.Name,
		metaLevel:    a.plan.Level,
		metaKey:      a.result.KeyID,
		metaTrust:    a.result.TrustDigest,
		metaSettings: a.result.Settings,
		metaTime:     time.Now().UTC().Format(time.RFC3339),
	}}
	if !in.format.Detached {
		opts.SizeHint = in.size() + 64<<10
	}
	if in.source != nil {
		opts.Inherit = new(in.source.Object())
	}
	if in.format.Appends {
		opts.StartsWith = new(in.source.Object())
	}
	// A large output is uploaded in parts, which a failed attempt may leave behind.
	a.dirty = in.size() > smallObject || in.files != nil && !in.format.Detached
	return a.store.Create(ctx, dest.ref, opts)
}

// publish makes the output appear whole.
func (a *attempt) publish(ctx context.Context, out store.Writer, ref store.Ref, receipt formats.Receipt) error {
	defer telemetry.Stage(ctx, "publish")()
	a.dirty = true
	err := out.Commit()
	if fault.CodeOf(err) == fault.DestinationExists {
		return a.yield(ctx, ref)
	}
	if err != nil {
		return err
	}
	a.result.Output = ref.String()
	a.result.OutputVersion = out.ETag()
	a.result.Warnings = receipt.Warnings
	a.result.InputSHA256 = hex.EncodeToString(receipt.InputSHA256[:])
	a.result.OutputSHA256 = hex.EncodeToString(receipt.OutputSHA256[:])
	return nil
}

// yield ends the job with an object that was written while it signed. That is another attempt's
// output, this attempt's own if the store's answer was lost, or someone else's.
func (a *attempt) yield(ctx context.Context, ref store.Ref) error {
	there, err := a.store.Stat(ctx, ref)
	if err != nil {
		return changedMeanwhile(ref, err)
	}
	dest, err := a.examine(ctx, there, false)
	if dest.done || err != nil {
		return err
	}
	if a.mayReplace() {
		return fault.New(fault.DestinationExists, "another job or program wrote %s while this job was signing", ref).
			WithHint("to replace that too, submit the job again")
	}
	return dest.occupied
}

// changedMeanwhile turns the error for an output that has just been deleted or replaced into one
// that requeues the job, whose next attempt finds what is there by then.
func changedMeanwhile(ref store.Ref, err error) error {
	if code := fault.CodeOf(err); code == fault.SourceNotFound || code == fault.SourceChanged {
		return fault.New(fault.StoreUnavailable, "%s is being written by another", ref)
	}
	return err
}
