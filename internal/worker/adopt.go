package worker

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// adoptEarlier looks for the output of an earlier try, and clears away its unfinished uploads.
func (t *try) adoptEarlier(ctx context.Context) (adopted bool, err error) {
	if t.claim.Starts > 1 || !t.claim.Logged {
		if err := t.abortUploads(ctx); err != nil {
			return false, err
		}
	}
	for _, ref := range t.plan.Destinations() {
		there, err := t.store.Stat(ctx, ref)
		if keys.Waits(err) {
			return false, err
		}
		if err == nil && t.owns(there) {
			return true, t.adopt(ctx, there)
		}
	}
	return false, nil
}

// abortUploads does without, where the store's policy forbids it.
func (t *try) abortUploads(ctx context.Context) error {
	// Runs of other jobs write here too, but a first try can have left nothing.
	if t.job.Operation == tasks.Archive && t.claim.Starts > 1 {
		if _, err := store.AbortUploads(ctx, t.store, t.manifests()); keys.Waits(err) {
			return err
		}
	}
	for _, ref := range t.plan.Destinations() {
		if _, err := store.AbortUploads(ctx, t.store, ref); keys.Waits(err) {
			return err
		}
	}
	return nil
}

// adopt checks an output that an earlier try published, and makes it this try's result.
func (t *try) adopt(ctx context.Context, object store.Object) error {
	format, err := catalog.Named(object.Metadata[metaFormat])
	if err != nil {
		return err
	}
	t.result = tasks.Result{Output: object.Ref.String(), Format: format.Name, Level: object.Metadata[metaLevel], KeyID: object.Metadata[metaKey]}
	t.trustDigest = object.Metadata[metaTrust]
	if err := t.reserve(ctx, min(3*object.Size+128<<10, largeShare)); err != nil {
		return err
	}
	output, err := t.read(ctx, object.Ref, object.ETag)
	if err != nil {
		return err
	}
	if t.result.OutputSHA256, err = digest(formats.Stream(output)); err != nil {
		return err
	}
	if err := t.checkOwn(ctx, format, output); keys.Waits(err) {
		return err
	} else if err != nil {
		return fault.New(fault.DestinationExists, "%s bears this job's id, but %v", object.Ref, err).
			WithHint("find out who changed it; then delete it, and: enqueue retry %s", t.claim.ID)
	}
	written, _ := time.Parse(time.RFC3339, object.Metadata[metaTime])
	return t.recallIfOld(ctx, cmp.Or(written, object.Modified))
}

// recallIfOld looks for the entry of an old output. The sequencer tells Redis of recent ones.
func (t *try) recallIfOld(ctx context.Context, written time.Time) error {
	if time.Since(written) < t.queue.Retention()/2 {
		return nil
	}
	return t.recall(ctx, t.claim, outcomeOf(t.entry(tasks.Succeeded)), written)
}

// checkOwn tests that an output bears an intact signature by one of the profile's keys.
func (t *try) checkOwn(ctx context.Context, format catalog.Format, output store.Reader) error {
	opts, err := t.plan.Options(ctx, format)
	if err != nil {
		return err
	}
	parse, parsing := format.Parse, formats.ParseOptions{Password: opts.PDF.Password}
	if t.plan.From.IsPrefix() {
		if same, err := t.checkFiles(ctx, output); !same || err != nil {
			return err
		}
		parse = pack.ParseFiles(&prefixFiles{store: t.store, prefix: t.plan.From})
	} else if source, err := t.source(ctx); keys.Waits(err) {
		return err
	} else if err != nil {
		// The output is a fact, and must be in the log whatever has become of its source.
		t.result.Warnings = append(t.result.Warnings, "the source changed after it was signed, so its digest is unknown")
		if format.Detached {
			return nil
		}
	} else if err := t.checkInput(format, source, output); err != nil {
		return err
	} else if format.Detached && t.job.Operation == tasks.Sign {
		parsing.Payload = source
	}
	if t.job.Operation == tasks.Extend { // it holds no signature of ours
		return nil
	}

	candidates := t.keys.Profiles[t.plan.Profile]
	i := slices.IndexFunc(candidates, func(k *keys.Key) bool { return k.Certified() != nil && k.Certified().ID == t.result.KeyID })
	if i >= 0 {
		parsing.Certificate = candidates[i].Certified().Chain[0]
	} else if used, err := t.keyEventKnown(ctx, audit.KeyFirstUse, t.result.KeyID); err != nil {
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
		if s.Err == nil && s.Certificate != nil && signing.KeyID(s.Certificate) == t.result.KeyID {
			t.algorithm = string(s.Algorithm)
			if err := s.Check(ctx, s.Certificate.PublicKey); err != nil || s.Coverage == nil {
				return err
			}
			_, err := s.Coverage(ctx)
			return err
		}
	}
	return errors.New("it has no signature by its key")
}

// checkFiles notes the digest of a pack's list of files, and reports whether they are still the
// job's. If not, the manifest cannot be checked, but is a fact like any other output.
func (t *try) checkFiles(ctx context.Context, output store.Reader) (same bool, err error) {
	var manifest struct {
		Files      json.RawMessage
		Signatures []struct{ Alg string }
	}
	if err := json.NewDecoder(formats.Stream(output)).Decode(&manifest); err != nil {
		return false, err
	} else if len(manifest.Signatures) == 0 {
		return false, errors.New("it has no signature")
	}
	t.result.InputSHA256, t.algorithm = fmt.Sprintf("%x", sha256.Sum256(manifest.Files)), manifest.Signatures[0].Alg
	now, err := store.Version(ctx, t.store, t.plan.From, formats.PackManifest)
	if err == nil && t.job.SourceVersion != "" && now != t.job.SourceVersion {
		t.result.Warnings = append(t.result.Warnings, "the files changed after they were signed")
		return false, nil
	}
	return err == nil, err
}

// checkInput notes the source's digest. A signed PDF must start with its source.
func (t *try) checkInput(format catalog.Format, source, output store.Reader) (err error) {
	t.result.InputSHA256, err = digest(formats.Stream(source))
	if err != nil || format.Name != formats.PAdES {
		return err
	}
	start, err := digest(io.LimitReader(formats.Stream(output), source.Size()))
	if err == nil && start != t.result.InputSHA256 {
		return errors.New("it is another document")
	}
	return err
}
