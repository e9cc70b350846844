package worker

import (
	"context"
	"errors"
	"fmt"
	"io"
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

// adoptEarlier looks for the output of an earlier attempt, and clears away its unfinished uploads.
func (a *attempt) adoptEarlier(ctx context.Context) (adopted bool, err error) {
	if a.claim.Starts > 1 || !a.claim.Logged {
		if err := a.abortUploads(ctx); err != nil {
			return false, err
		}
	}
	for _, ref := range a.plan.Destinations() {
		there, err := a.store.Stat(ctx, ref)
		if keys.Waits(err) {
			return false, err
		}
		if err == nil && a.owns(there) {
			return true, a.adopt(ctx, there)
		}
	}
	return false, nil
}

// abortUploads does without, where the store's policy forbids it.
func (a *attempt) abortUploads(ctx context.Context) error {
	// Runs of other jobs write here too, but a first attempt can have left nothing.
	if a.job.Operation == tasks.Archive && a.claim.Starts > 1 {
		if _, err := store.AbortUploads(ctx, a.store, a.manifests()); keys.Waits(err) {
			return err
		}
	}
	for _, ref := range a.plan.Destinations() {
		if _, err := store.AbortUploads(ctx, a.store, ref); keys.Waits(err) {
			return err
		}
	}
	return nil
}

// adopt checks an output that an earlier attempt published, and makes it this attempt's result.
func (a *attempt) adopt(ctx context.Context, object store.Object) error {
	format, err := catalog.Named(object.Metadata[metaFormat])
	if err != nil {
		return err
	}
	a.result = tasks.Result{Output: object.Ref.String(), Format: format.Name, Level: object.Metadata[metaLevel], KeyID: object.Metadata[metaKey]}
	a.trustDigest = object.Metadata[metaTrust]
	if err := a.reserve(ctx, min(3*object.Size+128<<10, largeShare)); err != nil {
		return err
	}
	output, err := a.read(ctx, object.Ref, object.ETag)
	if err != nil {
		return err
	}
	if a.result.OutputSHA256, err = digest(formats.Stream(output)); err != nil {
		return err
	}
	if err := a.checkOwn(ctx, format, output); keys.Waits(err) {
		return err
	} else if err != nil {
		return fault.New(fault.DestinationExists, "%s bears this job's id, but %v", object.Ref, err).
			WithHint("find out who changed it; then delete it, and: enqueue retry %s", a.claim.ID)
	}
	return a.recall(ctx, a.entry(tasks.Succeeded))
}

// checkOwn tests that an output bears an intact signature by one of the profile's keys.
func (a *attempt) checkOwn(ctx context.Context, format catalog.Format, output store.Reader) error {
	opts, err := a.plan.Options(ctx, format)
	if err != nil {
		return err
	}
	parse, parsing := format.Parse, formats.ParseOptions{Password: opts.PDF.Password}
	if a.plan.From.IsPrefix() {
		if err := a.checkFilesUnchanged(ctx); fault.CodeOf(err) == fault.SourceChanged {
			a.result.Warnings = append(a.result.Warnings, "the files changed after they were signed")
			return nil
		} else if err != nil {
			return err
		}
		files := &prefixFiles{store: a.store, prefix: a.plan.From}
		sum, err := format.Folder.Digest(ctx, files)
		if err != nil {
			return err
		}
		a.result.InputSHA256 = fmt.Sprintf("%x", sum)
		parse = format.Parser(files)
	} else if source, err := a.source(ctx); keys.Waits(err) {
		return err
	} else if err != nil {
		// The output is a fact, and must be in the log whatever has become of its source.
		a.result.Warnings = append(a.result.Warnings, "the source changed after it was signed, so its digest is unknown")
		if format.Detached {
			return nil
		}
	} else if err := a.checkInput(format, source, output); err != nil {
		return err
	} else if format.Detached && a.job.Operation == tasks.Sign {
		parsing.Payload = source
	}
	if a.job.Operation == tasks.Extend { // it holds no signature of ours
		return nil
	}

	candidates := a.keys.Profiles[a.plan.Profile]
	i := slices.IndexFunc(candidates, func(k *keys.Key) bool { return k.Certified() != nil && k.Certified().ID == a.result.KeyID })
	if i >= 0 {
		parsing.Certificate = candidates[i].Certified().Chain[0]
	} else if used, err := a.keyEventKnown(ctx, audit.KeyFirstUse, a.result.KeyID); err != nil {
		return err
	} else if !used {
		return errors.New("its key is none of ours")
	} else if format.Name == formats.Raw { // only the retired key's certificate could check it
		return nil
	}
	envelope, err := parse(ctx, output, parsing)
	if err != nil {
		return err
	}
	for _, s := range slices.Backward(envelope.Signatures) {
		if s.Err == nil && s.Certificate != nil && signing.KeyID(s.Certificate) == a.result.KeyID {
			a.algorithm = string(s.Algorithm)
			if err := s.Check(ctx, s.Certificate.PublicKey); err != nil || s.Coverage == nil {
				return err
			}
			_, err := s.Coverage(ctx)
			return err
		}
	}
	return errors.New("it has no signature by its key")
}

// checkInput notes the source's digest. A signed PDF must start with its source.
func (a *attempt) checkInput(format catalog.Format, source, output store.Reader) (err error) {
	a.result.InputSHA256, err = digest(formats.Stream(source))
	if err != nil || !format.Appends {
		return err
	}
	start, err := digest(io.LimitReader(formats.Stream(output), source.Size()))
	if err == nil && start != a.result.InputSHA256 {
		return errors.New("it is another document")
	}
	return err
}
