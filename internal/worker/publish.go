package worker

import (
	"context"
	"encoding/hex"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/tasks"
)

// The metadata by which a job knows its own output.
const (
	metaJob    = catalog.JobMetadata
	metaFormat = "signmill-format"
	metaLevel  = "signmill-level"
	metaKey    = "signmill-key"
	metaTrust  = "signmill-trust"
	metaTime   = "signmill-time" // a restored copy has another date in the store
)

// destination is where an output goes, and what was found there.
type destination struct {
	ref     store.Ref
	done    bool   // the job's output is there already, and has become the attempt's result
	replace string // the ETag of the object to replace, if there is one
}

// examineDestination looks at what is in the output's location. A small output is simply tried.
// A replacement names the version that it replaces, so that two attempts cannot both succeed.
func (a *attempt) examineDestination(ctx context.Context, in *input) (destination, error) {
	ref, err := a.plan.Destination(in.format)
	if err != nil || !a.job.Overwrite && in.size() <= smallObject {
		return destination{ref: ref}, err
	}
	there, err := a.store.Stat(ctx, ref)
	if fault.CodeOf(err) == fault.SourceNotFound {
		return destination{ref: ref}, nil
	}
	if err != nil {
		return destination{}, err
	}
	if !a.job.Overwrite || a.owns(there) {
		return destination{ref: ref, done: true}, a.settleFor(ctx, there)
	}
	return destination{ref: ref, replace: there.ETag}, nil
}

// createOutput starts the output, which stays invisible until it is published.
func (a *attempt) createOutput(ctx context.Context, in *input, place destination) store.Writer {
	if a.job.Operation == tasks.Chain {
		a.trustDigest = a.trust[a.plan.Trust].Digest()
	}
	opts := store.CreateOptions{ContentType: in.format.ContentType, Replace: place.replace, Metadata: map[string]string{
		metaJob:    a.claim.ID,
		metaFormat: in.format.Name,
		metaLevel:  a.plan.Level,
		metaKey:    a.result.KeyID,
		metaTrust:  a.trustDigest,
		metaTime:   time.Now().UTC().Format(time.RFC3339),
	}}
	if !in.format.Detached {
		opts.SizeHint = in.size() + 64<<10
	}
	if in.format.Appends {
		opts.StartsWith = new(in.source.Object())
	}
	// A large output is uploaded in parts, which a failed attempt may leave behind.
	a.dirty = in.size() > smallObject || in.files != nil && !in.format.Detached
	return a.store.Create(ctx, place.ref, opts)
}

// publish makes the output appear whole. If another attempt was first, it adopts that one's output.
func (a *attempt) publish(ctx context.Context, out store.Writer, ref store.Ref, receipt formats.Receipt) error {
	defer telemetry.Stage(ctx, "publish")()
	a.dirty = true
	err := out.Commit()
	if fault.CodeOf(err) == fault.DestinationExists {
		there, err := a.store.Stat(ctx, ref)
		if fault.CodeOf(err) == fault.SourceNotFound { // the write that was in the way did not complete
			return fault.New(fault.StoreUnavailable, "%s is being written by another", ref)
		}
		if err != nil {
			return err
		}
		return a.settleFor(ctx, there)
	}
	if err != nil {
		return err
	}
	a.result.Output = ref.String()
	a.result.Warnings = receipt.Warnings
	a.result.InputSHA256 = hex.EncodeToString(receipt.InputSHA256[:])
	a.result.OutputSHA256 = hex.EncodeToString(receipt.OutputSHA256[:])
	return nil
}

func (a *attempt) owns(object store.Object) bool { return object.Metadata[metaJob] == a.claim.ID }

// settleFor ends the job with an object that is already in its output's location.
func (a *attempt) settleFor(ctx context.Context, there store.Object) error {
	if !a.owns(there) {
		return fault.New(fault.DestinationExists, "%s already exists, and is not this job's output", there.Ref).
			WithHint("choose another destination, or replace it with --overwrite")
	}
	return a.adopt(ctx, there)
}
