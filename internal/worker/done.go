package worker

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/store"
)

// This file holds the one rule for "is this job still done?". Every submission of a sign, extend
// or chain job comes through it, whatever Redis remembers. A job is done if
//
//  1. there is an output at its destination now,
//  2. the log has an entry for those very bytes,
//  3. that entry answers the same request on the same document, and
//  4. the profile has not changed since, or the job may not replace the output.
//
// An output that meets all but the second is adopted if it is the job's own; see adopt.go.

// destination is a location that an output may have, and what the rule found there.
type destination struct {
	ref      store.Ref
	done     bool   // the job's output is there, and has become the attempt's result
	occupied error  // why the object there is in the way; nil if there is none
	etag     string // of that object
}

// stillDone applies the rule before a key is chosen or the source is read, since a job that is
// done needs neither.
func (a *attempt) stillDone(ctx context.Context) (bool, error) {
	if err := a.followSource(ctx); err != nil {
		return false, err
	}
	refs := a.plan.Destinations()
	if len(refs) == 0 {
		return false, nil
	}
	if err := a.pinSource(ctx); err != nil {
		return false, err
	}
	done, err := a.downloadIsDone(ctx)
	if done || err != nil {
		return done, err
	}
	// A first attempt looks only where the output is likely to be. If the source's content leads
	// elsewhere, makeOutput looks there.
	if !a.claim.Repeat {
		refs = refs[:1]
	}
	for _, ref := range refs {
		dest, err := a.destination(ctx, ref)
		if dest.done || err != nil {
			return dest.done, err
		}
	}
	return false, nil
}

// pinSource gives a version to a job whose producer could not read the source. Such a job has
// one id for all versions of its source, so an earlier success may be that of another document.
func (a *attempt) pinSource(ctx context.Context) error {
	if a.job.SourceVersion != "" {
		return nil
	}
	version, err := a.plan.CurrentVersion(ctx, a.store)
	if !final(err) {
		return err
	}
	a.job.SourceVersion = version // still empty for a missing source, which reading it reports
	return nil
}

const sourceReplaced = "the source was replaced before the job was retried, and the job took the new version"

// followSource lets a job that is retried after a failure take its source as it is now, since
// replacing a damaged file is how such a failure is fixed. The job keeps its id.
func (a *attempt) followSource(ctx context.Context) error {
	if !a.claim.Retried || a.job.KeepVersion || a.job.SourceVersion == "" {
		return nil
	}
	version, err := a.plan.CurrentVersion(ctx, a.store)
	if err == nil {
		a.job.SourceVersion = version
	}
	if final(err) { // reading the source reports it
		return nil
	}
	return err
}

// final reports whether another attempt would meet the same error, or there is none.
func final(err error) bool {
	return err == nil || fault.CodeOf(err).Class() == fault.Permanent
}

// destination examines a location once in an attempt.
func (a *attempt) destination(ctx context.Context, ref store.Ref) (destination, error) {
	if i := slices.IndexFunc(a.examined, func(d destination) bool { return d.ref == ref }); i >= 0 {
		return a.examined[i], nil
	}
	dest := destination{ref: ref}
	if a.startedEmpty(ctx) {
		return dest, nil
	}
	there, err := a.store.Stat(ctx, ref)
	switch code := fault.CodeOf(err); {
	case code == fault.SourceNotFound:
	case code == fault.AccessDenied && !a.mayReplace():
		// S3 answers so for a missing key if listing is forbidden. A create-only write is safe anyway.
	case err != nil:
		return dest, err
	default:
		dest, err = a.examine(ctx, there, a.mayReplace())
		if err != nil {
			return dest, err
		}
	}
	a.examined = append(a.examined, dest)
	return dest, nil
}

func (a *attempt) mayReplace() bool { return a.job.Overwrite || a.job.Download.Replace }

// examine applies the rule to an object at one of the job's destinations.
func (a *attempt) examine(ctx context.Context, there store.Object, mayReplace bool) (destination, error) {
	dest := destination{ref: there.Ref, etag: there.ETag, occupied: notOurs(there.Ref.String())}
	found, err := a.findLogged(ctx, there)
	if err != nil {
		return dest, err
	}
	switch {
	case found != nil:
		same, err := a.sameDocument(ctx, found)
		if !same || err != nil {
			return dest, err
		}
	case a.owns(there):
		found, err = a.adopt(ctx, there)
		if fault.CodeOf(err) == fault.DestinationExists {
			a.log.Warn("an output failed its check", "job", a.claim.ID, "error", err)
			dest.occupied = err
			return dest, nil
		}
		if err != nil {
			return dest, err
		}
	default:
		return dest, nil
	}
	found.Output = there.Ref.String()
	found.OutputVersion = there.ETag
	dest.done, err = a.keep(ctx, found, mayReplace)
	return dest, err
}

func notOurs(name string) error {
	return fault.New(fault.DestinationExists, "%s already exists, and is not this job's output", name).
		WithHint("choose another destination, or replace it with --overwrite")
}

// downloadIsDone applies the rule to the file that the producer has at its own destination. That
// file is the output that counts: the copy in the staging prefix may be long gone.
func (a *attempt) downloadIsDone(ctx context.Context) (bool, error) {
	held := a.job.Download
	if held.SHA256 == "" {
		return false, nil
	}
	found, err := a.findByDigest(ctx, held.SHA256, false)
	if found == nil || err != nil {
		return false, err
	}
	format, err := catalog.Named(found.Format)
	if err != nil {
		return false, err
	}
	ref, err := a.plan.Destination(format)
	if err != nil || !a.downloadsOver(ref) {
		return false, err
	}
	same, err := a.sameDocument(ctx, found)
	if !same || err != nil {
		return false, err
	}
	found.Output = ref.String()
	return a.keep(ctx, found, a.mayReplace())
}

// downloadsOver reports whether the producer holds a file that an output at ref would replace.
func (a *attempt) downloadsOver(ref store.Ref) bool {
	held := a.job.Download
	name := strings.ReplaceAll(held.Path, `\`, "/") // the producer may run on Windows
	return held.SHA256 != "" && path.Base(name) == path.Base(strings.ReplaceAll(ref.Key, `\`, "/"))
}

// sameDocument reports whether an output was made from the job's source, in the format that the
// job gives. If the source's version is not the one on record, its digest decides.
func (a *attempt) sameDocument(ctx context.Context, found *report) (bool, error) {
	sameVersion := found.SourceVersion != "" && found.SourceVersion == a.job.SourceVersion && found.Source == a.job.Source
	if sameVersion && found.ID == a.claim.ID {
		return true, nil
	}
	in, err := a.input(ctx)
	if err != nil || in.format.Name != found.Format {
		return false, err
	}
	if sameVersion {
		return true, nil
	}
	sum, err := a.inputDigest(ctx, in)
	return sum == found.InputSHA256, err
}

const profileChanged = "the profile has changed since this output was made"

// keep makes an existing output the attempt's result, unless the profile has changed and the job
// may replace it.
func (a *attempt) keep(ctx context.Context, found *report, mayReplace bool) (kept bool, err error) {
	format, err := catalog.Named(found.Format)
	if err != nil {
		return false, err
	}
	change := a.plan.Outdated(format, found.recipe())
	if change != "" && mayReplace {
		if found.AuditIndex != nil {
			return false, nil
		}
		// Others may have seen the adopted output, so it is logged before it is replaced.
		return false, a.logReplaced(ctx, *found)
	}

	found.Warnings = slices.DeleteFunc(found.Warnings, func(w string) bool { return strings.HasPrefix(w, profileChanged) })
	if change != "" {
		found.Warnings = append(found.Warnings, fmt.Sprintf("%s: %s; to sign it afresh, pass --overwrite", profileChanged, change))
	}
	if found.Settings == "" { // its entry has no digest, so only changes from here on can be noticed
		found.Settings = a.plan.SettingsDigest(format)
	}
	found.Reused = found.AuditIndex != nil
	if found.Reused && a.job.Reference != "" && a.job.Reference != found.Reference {
		// The log must answer for this reference too, so the output gets a further entry.
		found.Reuses, found.AuditIndex = found.AuditIndex, nil
	}
	a.result = *found
	return true, nil
}
