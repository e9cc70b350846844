package worker

import (
	"context"
	"encoding/hex"
	"io"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/telemetry"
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

// producer writes an output.
type producer func(dst io.Writer, opts formats.Options) (formats.Receipt, error)

// publish makes the job's one output appear whole, or adopts it if another try was first.
func (t *try) publish(ctx context.Context, format catalog.Format, src *store.Object, write producer) error {
	size := src.Size
	t.result.Format, t.result.Level = format.Name, t.plan.Level
	opts, err := t.options(ctx, format)
	if err != nil {
		return err
	}
	ref, err := t.plan.Destination(format)
	if err != nil {
		return err
	}
	create := store.CreateOptions{ContentType: format.ContentType, Metadata: map[string]string{
		metaJob: t.claim.ID, metaFormat: format.Name, metaLevel: t.plan.Level, metaKey: t.result.KeyID,
		metaTrust: t.trustDigest, metaTime: time.Now().UTC().Format(time.RFC3339),
	}}
	if !format.Detached {
		create.SizeHint = size + 64<<10
	}
	if format.Name == formats.PAdES { // which only appends
		create.StartsWith = src
	}
	// A small output is simply tried. A large one is worth a look first, and replacing names the
	// version that it replaces, so that two tries cannot both succeed.
	if t.job.Overwrite || size > smallObject {
		there, err := t.store.Stat(ctx, ref)
		if err == nil && (!t.job.Overwrite || t.owns(there)) {
			return t.settleFor(ctx, there)
		} else if err != nil && fault.CodeOf(err) != fault.SourceNotFound {
			return err
		}
		create.Replace = there.ETag
	}

	out := t.store.Create(ctx, ref, create)
	defer out.Abort()
	t.dirty = size > smallObject // parts may be left behind
	produced := telemetry.Stage(ctx, "produce")
	receipt, err := write(out, opts)
	produced()
	if err != nil {
		return err
	}
	t.dirty = true
	defer telemetry.Stage(ctx, "publish")()
	if err := out.Commit(); fault.CodeOf(err) == fault.DestinationExists {
		there, err := t.store.Stat(ctx, ref)
		if fault.CodeOf(err) == fault.SourceNotFound { // a rival's write that did not land
			return fault.New(fault.StoreUnavailable, "%s is being written by another", ref)
		} else if err != nil {
			return err
		}
		return t.settleFor(ctx, there)
	} else if err != nil {
		return err
	}
	t.result.Output, t.result.Warnings = ref.String(), receipt.Warnings
	t.result.InputSHA256, t.result.OutputSHA256 = hex.EncodeToString(receipt.InputSHA256[:]), hex.EncodeToString(receipt.OutputSHA256[:])
	return nil
}

func (t *try) options(ctx context.Context, format catalog.Format) (formats.Options, error) {
	if err := t.plan.Permits(format); err != nil {
		return formats.Options{}, err
	}
	opts, err := t.plan.Options(ctx, format)
	if err != nil {
		return opts, err
	}
	err = t.equip(&opts)
	return opts, err
}

// equip adds the services that long-term levels use.
func (s *setup) equip(opts *formats.Options) error {
	if opts.Level.Includes(formats.BT) && s.timestamper == nil {
		return fault.New(fault.InvalidConfig, "it needs a timestamp, and the worker knows no authority").WithHint("add one under timestamps in the config")
	}
	opts.Timestamper, opts.Collector = s.timestamper, s.collector
	return nil
}

func (t *try) owns(object store.Object) bool { return object.Metadata[metaJob] == t.claim.ID }

// settleFor ends the job with an object that is already in its output's place.
func (t *try) settleFor(ctx context.Context, there store.Object) error {
	if !t.owns(there) {
		return fault.New(fault.DestinationExists, "%s already exists, and is not this job's output", there.Ref).
			WithHint("choose another destination, or replace it with --overwrite")
	}
	return t.adopt(ctx, there)
}
