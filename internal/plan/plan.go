// Package plan decides what a job may do and with which settings, from the config alone.
//
// The worker plans every job, whichever way it came. The API and a dry run plan it too, to
// refuse early what the worker would.
package plan

import (
	"context"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// Plan is an authorized job, with Profile, Trust and Level as the config resolves them.
type Plan struct {
	tasks.Job
	From       store.Ref
	Settings   *config.Profile // nil if the job needs no profile
	AskedLevel formats.Level   // the job's own, which the profile's may exceed

	submitted tasks.Job
	config    *config.Config
}

// ID returns the id of the job as it was submitted.
func (p *Plan) ID() string { return p.submitted.ID() }

// New authorizes a job. It touches neither the store nor the queue.
func New(cfg *config.Config, job tasks.Job) (*Plan, error) {
	if err := job.Validate(); err != nil {
		return nil, err
	}
	return authorize(cfg, job)
}

// CheckPrefix refuses a job for each object under a prefix if the worker that lists it would.
func CheckPrefix(cfg *config.Config, job tasks.Job) error {
	if err := job.ValidatePrefix(); err != nil {
		return err
	}
	_, err := authorize(cfg, job)
	return err
}

// ForProfile returns the plan by which a profile would sign a document of this name. It authorizes
// nothing, and is for trying out a config.
func ForProfile(cfg *config.Config, profile, name string) *Plan {
	settings := cfg.Profiles[profile]
	job := tasks.Job{Operation: tasks.Sign, Tenant: settings.Tenant, Profile: profile, Level: string(settings.Level), Name: name}
	return &Plan{Job: job, Settings: settings, submitted: job, config: cfg}
}

func authorize(cfg *config.Config, job tasks.Job) (p *Plan, err error) {
	p = &Plan{Job: job, AskedLevel: formats.Level(job.Level), submitted: job, config: cfg}
	p.From, err = p.Readable(job.Source)
	if err != nil {
		return nil, err
	}
	if job.Payload != "" {
		if _, err := p.Readable(job.Payload); err != nil {
			return nil, err
		}
	}
	if err := p.mayPublish(); err != nil {
		return nil, err
	}
	if job.Operation == tasks.Verify || job.Operation == tasks.Chain {
		p.Trust, err = cfg.TrustFor(job.Tenant, job.Trust)
		if err != nil {
			return nil, err
		}
	}
	// A job that does not sign needs a profile only for its PDF password.
	if job.Operation == tasks.Sign || job.Operation == tasks.Chain || job.Profile != "" {
		p.Profile, err = cfg.ProfileFor(job.Tenant, job.Profile)
		if err != nil {
			return nil, err
		}
		p.Settings = cfg.Profiles[p.Profile]
	}
	if job.Operation == tasks.Sign && p.Settings.Level.Includes(formats.Level(job.Level)) {
		p.Level = string(p.Settings.Level)
	}
	if err := p.checkSeal(); err != nil {
		return nil, err
	}
	return p, nil
}

// Readable parses a URL, and refuses it if the job's tenant may not read there.
func (p *Plan) Readable(url string) (store.Ref, error) {
	ref, err := store.ParseRef(url)
	if err != nil {
		return ref, err
	}
	if err := p.config.MayRead(p.Tenant, ref); err != nil {
		return ref, err
	}
	// A listing or an archive skips what is not the tenant's, but a signature over a folder, or
	// the check of one, leaves nothing out.
	readsAll := url != p.Source || p.TakesPrefix() && p.Operation != tasks.Archive
	if ref.IsPrefix() && p.Tenant != "" && readsAll {
		return ref, p.holdsOthers(ref)
	}
	return ref, nil
}

func (p *Plan) mayPublish() error {
	switch p.Operation {
	case tasks.Verify:
		return nil
	case tasks.Archive: // it may write anywhere under To, whatever the job's Name
		folder, _ := config.Folder(p.To)
		if err := p.config.MayWrite(p.Tenant, folder); err != nil {
			return err
		}
		return p.holdsOthers(folder)
	}
	_, err := p.writable(Output(p.Job, ""))
	return err
}

// holdsOthers refuses a prefix, for work on all that is under it, if that includes the log or
// other tenants' documents.
func (p *Plan) holdsOthers(prefix store.Ref) error {
	reserved := []string{p.config.Audit.Location}
	if p.Tenant != "" {
		reserved = append(reserved, p.config.Staging)
	}
	for _, location := range reserved {
		if folder, err := config.Folder(location); err == nil && config.Within(folder, prefix.String()) {
			return fault.New(fault.Forbidden, "%s holds the audit log or the staging prefix", prefix).WithHint("name a narrower prefix")
		}
	}
	return nil
}

// CurrentVersion returns the version that the job's source has now.
func (p *Plan) CurrentVersion(ctx context.Context, s store.Store) (string, error) {
	manifest, _ := formats.SignsFolders(p.Format)
	return store.Version(ctx, s, p.From, manifest)
}

func (p *Plan) writable(url string) (store.Ref, error) {
	ref, err := store.ParseRef(url)
	if err != nil {
		return ref, err
	}
	return ref, p.config.MayWrite(p.Tenant, ref)
}

// Permits refuses a format that the profile may not sign, or that lacks the job's level.
func (p *Plan) Permits(format catalog.Format) error {
	if s := p.Settings; s != nil && len(s.Formats) > 0 && !slices.Contains(s.Formats, format.Name) {
		return fault.New(fault.Forbidden, "profile %s may not sign %s", p.Profile, format.Name).WithHint("its formats are %v", s.Formats)
	}
	if !format.Highest.Includes(formats.Level(p.Level)) {
		return fault.New(fault.UnsupportedDocument, "format %s has no level %s", format.Name, p.Level).
			WithHint("ask for %s, or for a format that goes higher: jades has B-T, and pades, xades and cades have B-LTA", format.Highest)
	}
	return nil
}

// Options merges the profile's settings with the job's.
func (p *Plan) Options(ctx context.Context, format catalog.Format) (opts formats.Options, err error) {
	if p.Settings != nil {
		opts = p.Settings.Options()
		if format.Name == formats.PAdES {
			opts.PDF.Password, err = p.pdfPassword(ctx)
			if err != nil {
				return opts, err
			}
		}
	}
	opts.Level = formats.Level(p.Level)
	opts.Name = documentName(p.Job)
	opts.Pack.Tenant = p.Tenant
	opts.Pack.Environment = p.config.Environment
	applyOptions(p.Job, &opts)
	applySeal(p.Seal, &opts.PDF)
	return opts, nil
}
