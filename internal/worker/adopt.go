package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// An attempt can die between publishing its output and logging it. The next one adopts that
// output. Anyone who can write to the destination can forge metadata, so the metadata only says
// what to check: all that the log will attest is taken from the output's own bytes.

func (a *attempt) owns(object store.Object) bool { return object.Metadata[metaJob] == a.claim.ID }

// adopt checks an output that bears this job's id and is not in the log, and describes it.
// It fails with fault.DestinationExists if the output is not what this job would have made. If
// the source is gone, so that the job cannot make another either, a refusal has the source's code.
func (a *attempt) adopt(ctx context.Context, object store.Object) (*report, error) {
	output, err := a.readOutput(ctx, object)
	if err != nil {
		return nil, err
	}
	found := &report{Settings: object.Metadata[metaSettings], TrustDigest: object.Metadata[metaTrust]}
	found.Format = object.Metadata[metaFormat]
	found.Level = object.Metadata[metaLevel]
	found.KeyID = object.Metadata[metaKey]
	found.OutputSHA256, err = digest(formats.Stream(output))
	if err != nil {
		return nil, err
	}

	in, sourceErr := a.input(ctx)
	if sourceErr == nil {
		sourceErr = a.checkFilesUnchanged(ctx)
	}
	code := fault.CodeOf(sourceErr)
	sourceIsGone := code == fault.SourceNotFound || code == fault.SourceChanged
	switch {
	case sourceErr == nil:
		code = fault.DestinationExists
	case !sourceIsGone:
		return nil, sourceErr
	case a.standsAlone(found.Format):
		in = nil
	default:
		return nil, fault.New(code, "%s bears this job's id, but cannot be checked, and so is not logged: %v", object.Ref, sourceErr).
			WithHint("restore the source and run: enqueue retry %s; or delete that output", a.claim.ID)
	}

	err = a.checkOwn(ctx, in, output, found)
	if err == nil {
		return found, nil
	}
	if ctx.Err() != nil || keys.Waits(err) {
		return nil, err
	}
	return nil, fault.New(code, "%s bears this job's id, but %v", object.Ref, err).
		WithHint("find out who changed it; then delete it, and: enqueue retry %s", a.claim.ID)
}

// standsAlone reports whether the job's output holds what our key signed, and so can be checked
// without its source.
func (a *attempt) standsAlone(formatName string) bool {
	format, err := catalog.Named(formatName)
	return err == nil && (a.job.Operation == tasks.Chain || a.job.Operation == tasks.Sign && !format.Detached)
}

// checkOwn tests that an output is the job's work on its input, and completes found from it.
// in is nil if the source is gone.
func (a *attempt) checkOwn(ctx context.Context, in *input, output store.Reader, found *report) error {
	format, err := catalog.Named(found.Format)
	if err != nil {
		return fmt.Errorf("its format %q is unknown", found.Format)
	}
	ref, err := a.plan.Destination(format)
	if err != nil || ref != output.Object().Ref || in != nil && in.format.Name != format.Name || !a.plan.MayGive(format) {
		return fmt.Errorf("the job does not write %s there", format.Name)
	}
	opts, err := a.plan.Options(ctx, format)
	if err != nil {
		return err
	}
	parsing := formats.ParseOptions{Password: opts.PDF.Password}
	parse := format.Parse

	if in == nil {
		err = a.checkNotAnothers(ctx, found)
		found.Warnings = append(found.Warnings, "the source changed after it was signed, so its digest is unknown")
	} else {
		parse = format.Parser(in.files)
		parsing.Payload, err = a.checkMadeFrom(in, output)
		if err == nil {
			found.InputSHA256, err = a.inputDigest(ctx, in)
		}
	}
	if err != nil {
		return err
	}

	if a.job.Operation == tasks.Extend {
		found.KeyID = ""
		found.Level = a.plan.Level
		return checkExtended(ctx, parse, in.source, output, parsing, a.plan.AskedLevel)
	}
	return a.checkOurSignature(ctx, parse, output, parsing, found)
}

// checkNotAnothers refuses an output that the log attributes to another job. Without the source,
// nothing else shows that this is not some other document that our key once signed.
func (a *attempt) checkNotAnothers(ctx context.Context, found *report) error {
	other, err := a.audit.FindAny(ctx, audit.ByDocument(found.OutputSHA256), func(e audit.Entry) bool {
		return e.OutputSHA256 == found.OutputSHA256
	})
	if other != nil {
		return fmt.Errorf("it is the output of job %s", other.Job)
	}
	return err
}

// checkOurSignature tests that an output bears an intact signature by a key of this deployment,
// and notes that signature's algorithm and level.
func (a *attempt) checkOurSignature(ctx context.Context, parse formats.ParseFunc, output formats.Source, parsing formats.ParseOptions, found *report) error {
	certified, err := a.ourKey(ctx, found.KeyID)
	if err != nil {
		return err
	}
	if certified != nil {
		parsing.Certificate = certified.Chain[0] // a raw signature names no signer
	}
	envelope, err := parse(ctx, output, parsing)
	if err != nil {
		return err
	}
	for _, s := range slices.Backward(envelope.Signatures) {
		if s.Err != nil || s.Certificate == nil || signing.KeyID(s.Certificate) != found.KeyID {
			continue
		}
		if err := s.Check(ctx, s.Certificate.PublicKey); err != nil {
			return err
		}
		if s.Coverage != nil {
			if _, err := s.Coverage(ctx); err != nil {
				return err
			}
		}
		if err := checkTimestamps(ctx, s.Timestamps); err != nil {
			return err
		}
		if !s.Level.Includes(formats.Level(found.Level)) || !s.Level.Includes(a.plan.AskedLevel) {
			return fmt.Errorf("its level is only %s", s.Level)
		}
		found.Algorithm = string(s.Algorithm)
		return nil
	}
	return errors.New("it has no signature by its key")
}

// ourKey returns the certificate of one of the profile's keys, or nil for a key that has left the
// profile since it signed. It refuses a key that has never signed here.
func (a *attempt) ourKey(ctx context.Context, keyID string) (*keys.Certified, error) {
	for _, key := range a.keys.Profiles[a.plan.Profile] {
		if certified := key.Certified(); certified != nil && certified.ID == keyID {
			return certified, nil
		}
	}
	for _, key := range a.keys.Profiles[a.plan.Profile] {
		// A key that has not been found yet may be the one.
		if _, err := key.Signer(); key.Certified() == nil && keys.Waits(err) {
			return nil, err
		}
	}
	used, err := a.keyEventKnown(ctx, audit.KeyFirstUse, keyID)
	if err == nil && !used {
		err = errors.New("its key is none of ours")
	}
	return nil, err
}

// abortUploads removes the unfinished uploads of earlier attempts, if the store's policy allows it.
func (a *attempt) abortUploads(ctx context.Context) error {
	refs := a.plan.Destinations()
	// Other archive runs write manifests here too, and a first attempt cannot have left anything.
	if a.job.Operation == tasks.Archive && a.claim.Starts > 1 {
		refs = append(refs, a.manifests())
	}
	for _, ref := range refs {
		if _, err := store.AbortUploads(ctx, a.store, ref); keys.Waits(err) {
			return err
		}
	}
	return nil
}
