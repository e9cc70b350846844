package trust

import (
	"cmp"
	"context"
	"crypto/x509"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/scope"
	"github.com/signmill/signmill/signing"
)

// signer is an entry of the allowlist.
type signer struct {
	Name string `yaml:"name"`

	// One of these says which certificates the entry is for.
	Pin          string `yaml:"spki_sha256"`
	Certificate  string `yaml:"certificate"`
	Subject      string `yaml:"subject"`
	Organization string `yaml:"organization_identifier"`
	Scoped       bool   `yaml:"scoped"` // any that the authority scoped to its tenant and environment

	Authority string `yaml:"authority"`
	Until     moment `yaml:"until"` // a pin has no dates, and a key's holder can write any into a certificate

	Qualifications []string `yaml:"qualifications"`
	Purposes       []string `yaml:"purposes"`
	Formats        []string `yaml:"formats"`
	Tenants        []string `yaml:"tenants"`
	Environments   []string `yaml:"environments"`

	keyID      string
	rawSubject []byte
	cert       *x509.Certificate
	authority  *authority
}

// enrolment is the allowlist of [Pin] and of the trust file.
type enrolment struct {
	policy *Policy
	byKey  map[string][]*signer
	byName []*signer // those that leave the key to an authority
}

func (e *enrolment) add(s *signer) {
	e.policy.allowlist = e
	if s.cert != nil {
		e.policy.pinned = append(e.policy.pinned, s.cert)
	}
	if s.keyID == "" {
		e.byName = append(e.byName, s)
		return
	}
	if e.byKey == nil {
		e.byKey = map[string][]*signer{}
	}
	e.byKey[s.keyID] = append(e.byKey[s.keyID], s)
}

func (e *enrolment) Resolve(ctx context.Context, q Query) ([]Identity, error) {
	cert := q.Signature.Certificate
	if cert == nil {
		return nil, nil
	}
	found, err := e.policy.pinnedForPeer(ctx, q)
	if err != nil {
		return nil, err
	}
	var refusal error
	for _, s := range e.matching(cert) {
		identities, err := s.identities(ctx, e.policy, q)
		if isOutage(err) {
			return nil, err
		}
		found = append(found, identities...)
		if refusal == nil {
			refusal = err
		}
	}
	if len(found) > 0 {
		return found, nil
	}
	return nil, refusal
}

func (e *enrolment) matching(cert *x509.Certificate) []*signer {
	matches := slices.Clone(e.byKey[signing.KeyID(cert)])
	for _, s := range e.byName {
		if s.describes(cert) {
			matches = append(matches, s)
		}
	}
	return matches
}

// describes reports whether an entry that names no key is for a certificate.
func (s *signer) describes(cert *x509.Certificate) bool {
	switch {
	case s.Scoped:
		return slices.ContainsFunc(cert.URIs, scope.IsURI)
	case s.Organization != "":
		return strings.EqualFold(s.Organization, certs.OrganizationIdentifier(cert))
	}
	return certs.SameName(s.rawSubject, cert.RawSubject)
}

func (s *signer) identities(ctx context.Context, p *Policy, q Query) ([]Identity, error) {
	// The enrolled certificate goes before the sender's: whoever holds a key can make a
	// certificate for it with any dates and any scope.
	cert := cmp.Or(s.cert, q.Signature.Certificate)
	found := []Identity{{Chain: []*x509.Certificate{cert}, Basis: "pinned key"}}
	if s.authority != nil {
		var err error
		found, err = s.authority.chains(ctx, p, cert, q)
		if err != nil {
			return nil, err
		}
	}
	for i := range found {
		found[i].Subject = s.Name
		found[i].Key = cert.PublicKey
		found[i].Until = s.Until.Time
		if s.Qualifications != nil {
			found[i].qualifications = s.Qualifications
		} else if s.Organization != "" && found[i].qualifications != nil {
			// An employee's certificate may carry the identifier too, and is not the organization's.
			found[i].qualifications = qualifiedSeals
		}
		found[i].Permit = func(q Query) error { return s.permit(cert, q) }
	}
	return found, nil
}

// permit applies the limits of the entry, of its authority and of the certificate's scope.
func (s *signer) permit(cert *x509.Certificate, q Query) error {
	declared := q.Envelope.Artifact
	tenant, environment := cmp.Or(q.Tenant, declared.Tenant), cmp.Or(q.Environment, declared.Environment)
	artifact := q.Envelope.Format
	err := cmp.Or(
		s.within("purpose", q.Purpose, s.Purposes...),
		s.within("format", q.Envelope.Format, s.Formats...),
		s.within("tenant", tenant, s.Tenants...),
		s.within("environment", environment, s.Environments...))
	if a := s.authority; a != nil {
		err = cmp.Or(err, s.within("tenant", tenant, a.Tenant), s.within("environment", environment, a.Environment))
	}
	if err != nil {
		return err
	}

	limits, err := scope.Of(cert)
	switch {
	case err != nil:
	case !s.Scoped:
		// A partner's tenants are not ours, so only what its manifest declares is held
		// against its scope.
		err = limits.Permits(cmp.Or(declared.Tenant, limits.Tenant), cmp.Or(declared.Environment, limits.Environment), artifact)
	case limits.Tenant == "" || limits.Environment == "" || len(limits.Artifacts) == 0:
		err = fault.New(fault.UntrustedSigner, "its scope (%s) does not name a tenant, an environment and artifact types", limits).
			WithHint("issue the certificate with all three, or enrol it by its key")
	default:
		err = limits.Permits(tenant, environment, artifact)
	}
	if err != nil {
		return fault.New(fault.UntrustedSigner, "signer %q may not sign this: %w", s.Name, err).WithHint("%s", fault.From(err).Hint)
	}
	return nil
}

// within checks one limit. No values, or only the empty one, set none.
func (s *signer) within(what, asked string, allowed ...string) error {
	switch {
	case len(allowed) == 0 || slices.Equal(allowed, []string{""}) || slices.Contains(allowed, asked):
		return nil
	case asked == "":
		return fault.New(fault.UntrustedSigner, "signer %q is allowed only for %s %q, and no %[2]s was given", s.Name, what, allowed).
			WithHint("say which with --%s", what)
	}
	return fault.New(fault.UntrustedSigner, "signer %q is allowed only for %s %q, and this is %q", s.Name, what, allowed, asked).
		WithHint("if that is intended, widen the signer's entry in the trust file")
}

// checkDeclared refuses an artifact that was made for another tenant or environment.
func checkDeclared(q Query) error {
	differs := func(what, declared, asked string) error {
		if declared == "" || asked == "" || declared == asked {
			return nil
		}
		return fault.New(fault.UntrustedSigner, "the document was signed for %s %q, and this is %q", what, declared, asked).
			WithHint("ask for the one that was made for this %s", what)
	}
	a := q.Envelope.Artifact
	return cmp.Or(differs("tenant", a.Tenant, q.Tenant), differs("environment", a.Environment, q.Environment))
}
