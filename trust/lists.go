package trust

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/pki/tsl"
)

const defaultListRefresh = 6 * time.Hour

// listSettings is the trust file's section on the EU trusted lists.
type listSettings struct {
	Folder     string         `yaml:"folder"`
	Signers    []string       `yaml:"signers"`    // they replace the certificates of the Official Journal
	Timestamps bool           `yaml:"timestamps"` // the qualified timestamp authorities are trusted
	URL        string         `yaml:"url"`
	Refresh    *time.Duration `yaml:"refresh"` // how often a worker fetches the lists; never if zero

	signers []*x509.Certificate
}

// WithTrustedLists returns a policy that reads the EU trusted lists in a folder, and gives each
// signature and timestamp its qualification. listSigners, if any, replace the certificates of the
// Official Journal. The lists allow no signer. Their qualified timestamp authorities are trusted,
// unless the policy's trust file has lists of its own and says otherwise.
func (p *Policy) WithTrustedLists(ctx context.Context, folder string, listSigners ...*x509.Certificate) (*Policy, error) {
	wider := p.clone()
	if p.lists == nil {
		wider.listSettings.Timestamps = true
	}
	wider.listSettings.Folder = folder
	if len(listSigners) > 0 {
		wider.listSettings.signers = listSigners
	}
	if err := wider.loadLists(ctx); err != nil {
		return nil, err
	}
	return wider, nil
}

func (p *Policy) loadLists(ctx context.Context) (err error) {
	p.listFiles, _ = scanFolder(p.listSettings.Folder) // first, so that a change during the load is noticed later
	p.lists, err = tsl.Load(ctx, p.listSettings.Folder, p.listSettings.signers)
	return err
}

// scanFolder returns the name, size and time of each file as one text, and the latest of those times.
func scanFolder(folder string) (files string, written time.Time) {
	entries, _ := os.ReadDir(folder) // tsl.Load reports a folder that cannot be read
	for _, entry := range entries {
		info, err := entry.Info()
		if err != nil {
			continue
		}
		files += fmt.Sprintln(info.Name(), info.Size(), info.ModTime().UnixNano())
		if info.ModTime().After(written) {
			written = info.ModTime()
		}
	}
	return files, written
}

// RefreshTrustedLists fetches the policy's trusted lists into their folder if they are older than
// the trust file's refresh. It returns a policy with the lists that the folder then holds, which is
// p if nothing there has changed. That policy is good to use even beside an error.
func (p *Policy) RefreshTrustedLists(ctx context.Context) (*Policy, error) {
	if p.lists == nil {
		return p, nil
	}
	settings := p.listSettings
	var failures []error
	every := *cmp.Or(settings.Refresh, new(defaultListRefresh))
	if _, written := scanFolder(settings.Folder); every > 0 && time.Since(written) >= every {
		outcomes, err := tsl.Update(ctx, settings.Folder, cmp.Or(settings.URL, tsl.DefaultURL), settings.signers)
		failures = append(failures, err)
		for _, outcome := range outcomes {
			if outcome.Err != nil {
				failures = append(failures, fmt.Errorf("%s: %w", outcome.Territory, outcome.Err))
			}
		}
	}
	if files, _ := scanFolder(settings.Folder); files == p.listFiles {
		return p, errors.Join(failures...)
	}
	fresh := p.clone()
	if err := fresh.loadLists(ctx); err != nil {
		return p, errors.Join(append(failures, err)...)
	}
	return fresh, errors.Join(failures...)
}

// listedChains returns the valid ways from a certificate to one in the lists. The lists may name a
// timestamp authority's own certificate, but a signer's always has an issuer.
func (p *Policy) listedChains(ctx context.Context, cert *x509.Certificate, q Query, forTime bool) (chains [][]*x509.Certificate, err error) {
	paths, err := p.paths(ctx, cert, q.certificates())
	for _, path := range paths {
		for i, top := range path {
			chain := path[:i+1]
			if (i > 0 || forTime) && p.lists.Lists(top) && checkConstraints(chain) == nil {
				chains = append(chains, chain)
			}
		}
	}
	return chains, err
}

// qualifySigner puts into the report what a signature is, if it turns out to be valid. The pipeline
// takes that out again if it is not.
func (v *validation) qualifySigner(ctx context.Context, q Query, signer Identity, existed time.Time, r *SignatureReport) error {
	lists := v.Policy.lists
	if lists == nil || q.Signature.Certificate == nil {
		return nil
	}
	// The certificate that the signature names, and not a pinned one for the same key.
	cert := q.Signature.Certificate
	chains, err := v.Policy.listedChains(ctx, cert, q, false)
	if err != nil {
		return err
	}
	signed := r.JudgedAt
	if v.Policy.allowsAny && !v.req.Claimed {
		// This policy takes every timestamp at its word, which must not make a signature qualified.
		signed = cmp.Or(r.ProvenTime, v.req.At)
		existed = signed
	}
	data := v.envelope.Validation
	data.Certificates = q.certificates()
	var issuers []*x509.Certificate
	shownGood := false
	for _, chain := range chains {
		if checkValidity(signed, chain[:len(chain)-1]) == nil {
			issuers = append(issuers, chain[len(chain)-1])
			shownGood = shownGood || revocation.Check(cert, chain[1], data, existed) == nil
		}
	}
	if !signed.Equal(r.JudgedAt) {
		r.Warnings = append(r.Warnings, fmt.Sprintf("the qualification is as of %s, since no trusted timestamp proves an earlier time", date(signed)))
		_, err := v.checkStatus(ctx, q, signer.Chain, signed, false)
		if isOutage(err) {
			return err
		}
		if err != nil {
			issuers = nil
		}
	}
	answer := lists.Signer(cert, issuers, signed, v.req.At)
	r.Qualification = answer.Qualification
	r.Warnings = append(r.Warnings, answer.Warnings...)
	if answer.Approved && v.Policy.online == nil && !shownGood {
		r.Unchecked = append(slices.Clip(r.Unchecked), "whether the qualified certificate was revoked, which --online asks")
	}

	wanted := signer.qualifications
	if len(wanted) == 0 || slices.Contains(wanted, answer.Qualification) {
		return nil
	}
	hint := "if that is intended, list it under qualifications in the signer's entry"
	if len(answer.Warnings) > 0 {
		hint = answer.Warnings[0]
	}
	return fault.New(fault.UntrustedSigner, "signer %q is allowed only as %v, and by the trusted lists this is %s", signer.Subject, wanted, answer.Qualification).
		WithHint("%s", hint)
}

// qualifyTimestamp returns a timestamp's qualification, and the chains by which the lists make it trusted.
func (v *validation) qualifyTimestamp(ctx context.Context, q Query) (qualification string, trusted [][]*x509.Certificate, err error) {
	if v.Policy.lists == nil {
		return "", nil, nil
	}
	stamp := q.Signature
	chains, err := v.Policy.listedChains(ctx, stamp.Certificate, q, true)
	if err != nil {
		return "", nil, err
	}
	qualification = tsl.NotAnswered
	for _, chain := range chains {
		answer := v.Policy.lists.Timestamp(chain[len(chain)-1:], stamp.ClaimedTime, v.req.At)
		for _, warning := range answer.Warnings {
			v.report.warn(warning)
		}
		if qualification != tsl.QTSA && answer.Qualification != tsl.NotAnswered {
			qualification = answer.Qualification
		}
		if answer.Approved && v.Policy.listSettings.Timestamps && !slices.ContainsFunc(chain[:len(chain)-1], barsTimestamps) {
			trusted = append(trusted, chain)
		}
	}
	return qualification, trusted, nil
}

// warnOfSkippedLists explains a missing answer, if a list that might have given it could not be used.
func (v *validation) warnOfSkippedLists(signatures []formats.Signature) {
	if v.Policy.lists == nil {
		return
	}
	unlisted := slices.ContainsFunc(signatures, func(s formats.Signature) bool {
		return s.Certificate != nil && len(v.Policy.lists.Issuers(s.Certificate)) == 0
	})
	if unlisted {
		for _, reason := range v.Policy.lists.Skipped {
			v.report.warn(reason)
		}
	}
}

// The qualifications that a signer's entry can ask for.
var (
	qualifiedSeals    = []string{tsl.QESeal, tsl.AdESealQC}
	qualifiedSigners  = []string{tsl.QESig, tsl.AdESigQC, tsl.QESeal, tsl.AdESealQC}
	allQualifications = append([]string{tsl.AdESig, tsl.AdESeal}, qualifiedSigners...)
)

// lists reads the trust file's section.
func (s *snapshot) lists(ctx context.Context, settings *listSettings) (err error) {
	if settings.Folder == "" {
		return invalid("fill one with verify lists update --to FOLDER", "folder is missing")
	}
	if every := settings.Refresh; every != nil && *every != 0 && *every < time.Minute {
		return invalid("write it like 6h, or 0s if workers are not to fetch the lists", "refresh is under a minute")
	}
	settings.Folder = s.resolve(settings.Folder)
	settings.signers, err = s.certificates(settings.Signers...)
	if err != nil {
		return fmt.Errorf("signers: %w", err)
	}
	s.policy.listSettings = *settings
	return s.policy.loadLists(ctx)
}
