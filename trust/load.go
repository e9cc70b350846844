package trust

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/signing"
)

// Loader reads trust files that may name PKCS#11 modules.
type Loader struct {
	// OpenModule is called at each Load, so it should hand out a module that is already open.
	// Closing modules is its owner's task.
	OpenModule func(ctx context.Context, m Module) (Assertions, error)

	// AllowHosts may be private, if a trust file asks for revocation status online.
	AllowHosts []string
}

// Load reads a trust file, and all that it names, into a snapshot. Paths in it are relative to
// its folder. A file that names PKCS#11 modules needs a [Loader].
func Load(path string) (*Policy, error) { return Loader{}.Load(context.Background(), path) }

// Load is like the function [Load]. Trust assertions are not part of the snapshot: they are
// looked up for each signature.
func (l Loader) Load(ctx context.Context, path string) (*Policy, error) {
	s := &snapshot{Loader: l, dir: filepath.Dir(path), policy: New(nil)}
	if err := s.load(ctx, filepath.Base(path)); err != nil {
		return nil, fault.Or(fault.InvalidConfig, fmt.Errorf("trust file %s: %w", path, err))
	}
	return s.policy, nil
}

// snapshot is a policy in the making.
type snapshot struct {
	Loader
	dir    string
	policy *Policy
}

func (s *snapshot) load(ctx context.Context, name string) error {
	data, err := s.read(name)
	if err != nil {
		return err
	}
	f, err := decode(data)
	if err != nil {
		return err
	}
	p := s.policy
	switch {
	case f.AllowAny && len(f.Signers)+len(f.Authorities)+len(f.TSAs)+len(f.Modules) > 0:
		return invalid("remove allow_any, or all that it would override", "allow_any stands beside signers, authorities or modules")
	case f.AllowAny:
		p.allowlist, p.allowsAny = anyone{}, true
	case len(f.Signers)+len(f.Modules) == 0 && len(f.Authorities) > 0:
		return invalid("list who may sign under signers; verify inspect prints entries", "it has authorities but no signers, and a chain alone is never trusted")
	}
	p.requireStatus = f.RequireStatus
	p.warnings = f.warnings
	if f.Algorithms != nil {
		p.algorithms = f.Algorithms
	}
	for _, algorithm := range p.algorithms {
		if signing.All().Check(algorithm) != nil {
			return invalid(fmt.Sprintf("choose from %v", signing.All()), "algorithms: %q cannot be allowed", algorithm)
		}
	}
	p.tsas, err = s.certificates(f.TSAs...)
	if err != nil {
		return fmt.Errorf("timestamp_authorities: %w", err)
	}

	if f.Online {
		p.online = newCollector(s.AllowHosts)
	}
	if f.Lists != nil {
		if err := s.lists(ctx, f.Lists); err != nil {
			return fmt.Errorf("trusted_lists: %w", err)
		}
	}

	list := &enrolment{policy: p}
	namesTSAs := len(f.TSAs) > 0 || p.listSettings.Timestamps
	// A list that has been emptied still means that signatures are expected.
	if !f.AllowAny && (!namesTSAs || f.Signers != nil || len(f.Modules) > 0) {
		p.allowlist = list
	}
	for i, m := range f.Modules {
		if err := s.module(ctx, m); err != nil {
			return fmt.Errorf("modules[%d]: %w", i, err)
		}
	}
	for i, a := range f.Authorities {
		if err := s.authority(a); err != nil {
			return fmt.Errorf("authorities[%d]: %w", i, err)
		}
	}
	for i, entry := range f.Signers {
		if err := s.signer(entry); err != nil {
			return fmt.Errorf("signers[%d]: %w", i, err)
		}
		list.add(entry)
	}
	for _, a := range p.authorities {
		if err := s.revocations(ctx, a); err != nil {
			return fmt.Errorf("revocations of authority %q: %w", a.Name, err)
		}
	}
	return nil
}

func (s *snapshot) signer(e *signer) (err error) {
	if e.Name == "" {
		return invalid("reports call the signer by it", "name is missing")
	}
	if count(e.Pin != "", e.Certificate != "", e.Subject != "", e.Organization != "", e.Scoped) != 1 {
		return invalid("verify inspect prints entries", "%q needs exactly one of spki_sha256, certificate, subject, organization_identifier and scoped", e.Name)
	}
	for _, limit := range [][]string{e.Qualifications, e.Purposes, e.Formats, e.Tenants, e.Environments} {
		if limit != nil && len(limit) == 0 {
			return invalid("leave the key out to set no limit, or remove the signer", "%q has an empty list among its limits", e.Name)
		}
	}
	for _, format := range e.Formats {
		if !slices.Contains(formats.Names(), format) {
			return invalid(fmt.Sprintf("choose from %v", formats.Names()), "%q is not a format", format)
		}
	}
	for _, qualification := range e.Qualifications {
		if !slices.Contains(allQualifications, qualification) {
			return invalid(fmt.Sprintf("choose from %v", allQualifications), "%q is not a qualification", qualification)
		}
		if s.policy.lists == nil {
			return invalid("add trusted_lists to the file", "%q asks for a qualification, and there are no trusted lists", e.Name)
		}
	}
	if e.Authority != "" {
		e.authority = s.named(e.Authority)
		if e.authority == nil {
			return invalid("add it under authorities", "no authority is named %q", e.Authority)
		}
	}
	if e.Pin != "" || e.Certificate != "" {
		e.keyID, e.cert, err = s.key(e.Pin, e.Certificate)
		return err
	}
	if e.authority == nil {
		return invalid("anyone can write any subject or scope into a certificate of their own", "%q needs an authority", e.Name)
	}
	if e.Subject != "" {
		e.rawSubject, err = dn.ParseExisting(e.Subject)
		if err != nil {
			return invalid("verify inspect prints a signer's subject", "subject: %w", err)
		}
	}
	if e.Scoped && e.authority.Tenant == "" && e.authority.Environment == "" {
		return invalid("give the authority a tenant, an environment or both", "%q would allow every scope under authority %q", e.Name, e.Authority)
	}
	return nil
}

func (s *snapshot) named(name string) *authority {
	if i := slices.IndexFunc(s.policy.authorities, func(a *authority) bool { return a.Name == name }); i >= 0 {
		return s.policy.authorities[i]
	}
	return nil
}

func (s *snapshot) authority(a *authority) error {
	if a.Name == "" || s.named(a.Name) != nil {
		return invalid("signers refer to it by that", "it needs a name of its own")
	}
	if a.ModuleAnchors && len(s.policy.modules) == 0 {
		return invalid("name one under modules", "module_anchors is set, and there is no module")
	}
	if a.TrustedLists && s.policy.lists == nil {
		return invalid("add trusted_lists, with a folder, at the top of the file", "trusted_lists is set, and the file names no lists")
	}
	sets := []struct {
		name  string
		roots *[]*root
	}{{"active_roots", &a.Active}, {"deprecated_roots", &a.Deprecated}, {"blocked_roots", &a.Blocked}}
	for _, set := range sets {
		var all []*root
		for i, entry := range *set.roots {
			roots, err := s.roots(entry, set.name == "deprecated_roots")
			if err != nil {
				return fmt.Errorf("%s[%d]: %w", set.name, i, err)
			}
			all = append(all, roots...)
		}
		*set.roots = all
	}
	intermediates, err := s.certificates(a.Intermediates...)
	if err != nil {
		return fmt.Errorf("intermediates: %w", err)
	}
	s.policy.issuers = append(s.policy.issuers, intermediates...)
	s.policy.authorities = append(s.policy.authorities, a)
	return nil
}

// roots reads one entry of a list of roots. Its file may hold a root and the renewals of it. Each
// is then a root of its own, so that a chain can end at the one that was valid at the time.
func (s *snapshot) roots(entry *root, deprecated bool) (all []*root, err error) {
	if entry == nil || count(entry.Pin != "", entry.Certificate != "") != 1 {
		return nil, invalid("as in - certificate: root.pem", "it needs exactly one of spki_sha256 and certificate")
	}
	if entry.Until.IsZero() == deprecated {
		return nil, invalid("it is the end of the grace period, as in until: 2030-01-31", "every deprecated root needs until, and no other may have it")
	}
	if entry.Pin != "" {
		entry.keyID, err = parsePin(entry.Pin)
		return []*root{entry}, err
	}
	found, err := s.certificates(entry.Certificate)
	if err != nil {
		return nil, err
	}
	ends := leaves(found)
	for _, cert := range ends {
		if !certs.SameName(cert.RawSubject, ends[0].RawSubject) {
			return nil, notOneChain(entry.Certificate, len(found))
		}
		all = append(all, &root{Certificate: entry.Certificate, Until: entry.Until, keyID: signing.KeyID(cert), cert: cert})
	}
	if len(all) == 0 {
		return nil, notOneChain(entry.Certificate, len(found))
	}
	s.policy.issuers = append(s.policy.issuers, found...)
	return all, nil
}

func notOneChain(file string, count int) error {
	return invalid("give each its own file and entry", "%s holds %d certificates that are not one chain", file, count)
}

// revocations reads an authority's list. One that is missing or unusable does not stop the
// load, and rejects the documents that it concerns.
func (s *snapshot) revocations(ctx context.Context, a *authority) error {
	r := a.Revocations
	if r == nil {
		return nil
	}
	if r.File == "" || r.MaxAge < 0 {
		return invalid("as in revocations: {file: revocations.json, max_age: 168h}", "file is missing, or max_age is negative")
	}
	data, err := s.read(r.File)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	r.err = a.adopt(ctx, s.policy, data)
	if isOutage(r.err) {
		return r.err
	}
	return nil
}

func (s *snapshot) module(ctx context.Context, m module) (err error) {
	if oid, ok := map[string]string{"": emailProtection, "emailProtection": emailProtection, "codeSigning": codeSigning}[m.Purpose]; ok {
		m.Purpose = oid
	}
	if m.Path == "" || !regexp.MustCompile(`^\d+(\.\d+)+$`).MatchString(m.Purpose) {
		return invalid("a purpose is emailProtection, codeSigning or a dotted OID", "path is missing, or purpose %q is not known", m.Purpose)
	}
	if s.OpenModule == nil {
		return invalid("use a trust.Loader whose OpenModule is from package assertions", "this program cannot load PKCS#11 modules")
	}
	m.Path = s.resolve(m.Path)
	m.assertions, err = s.OpenModule(ctx, m.Module)
	s.policy.modules = append(s.policy.modules, m)
	return err
}

// key reads a pin or, if there is none, a certificate file. Further certificates in the file
// help to build chains.
func (s *snapshot) key(pin, name string) (keyID string, cert *x509.Certificate, err error) {
	if pin != "" {
		keyID, err = parsePin(pin)
		return keyID, nil, err
	}
	all, err := s.certificates(name)
	if err != nil {
		return "", nil, err
	}
	ends := leaves(all)
	if len(ends) != 1 {
		return "", nil, notOneChain(name, len(all))
	}
	s.policy.issuers = append(s.policy.issuers, all...)
	return signing.KeyID(ends[0]), ends[0], nil
}

func (s *snapshot) certificates(names ...string) ([]*x509.Certificate, error) {
	var all []*x509.Certificate
	for _, name := range names {
		data, err := s.read(name)
		if err != nil {
			return nil, err
		}
		found, err := certs.Load(data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		all = append(all, found...)
	}
	return all, nil
}

// read adds each file to the policy's digest, so that it covers exactly the bytes that were used.
func (s *snapshot) read(name string) ([]byte, error) {
	data, err := os.ReadFile(s.resolve(name))
	if err != nil {
		return nil, err
	}
	s.policy.digest = extend(s.policy.digest, "file", data)
	return data, nil
}

func (s *snapshot) resolve(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(s.dir, name)
}

func invalid(hint, format string, args ...any) error {
	return fault.New(fault.InvalidConfig, format, args...).WithHint("%s", hint)
}

func count(conditions ...bool) (n int) {
	for _, holds := range conditions {
		if holds {
			n++
		}
	}
	return n
}
