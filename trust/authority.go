package trust

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/signing"
)

// authority is a set of roots, for one tenant and environment or for all. It vouches only for signers whose entries name it.
type authority struct {
	Name        string `yaml:"name"`
	Tenant      string `yaml:"tenant"`
	Environment string `yaml:"environment"`

	Active        []*root  `yaml:"active_roots"`
	Deprecated    []*root  `yaml:"deprecated_roots"`
	Blocked       []*root  `yaml:"blocked_roots"`
	ModuleAnchors bool     `yaml:"module_anchors"` // the modules' anchors count as active roots
	TrustedLists  bool     `yaml:"trusted_lists"`  // so do the certificates in the EU trusted lists
	Intermediates []string `yaml:"intermediates"`

	Revocations *revocations `yaml:"revocations"`
}

// root is a pinned key.
type root struct {
	Pin         string `yaml:"spki_sha256"`
	Certificate string `yaml:"certificate"`
	Until       moment `yaml:"until"` // the end of a deprecated root's grace

	keyID string
	cert  *x509.Certificate
}

// is reports whether cert is the root. Where only the key is pinned the certificate is the
// sender's, and its dates and limits count only if that key signed them.
func (r *root) is(cert *x509.Certificate) bool {
	if r.cert != nil {
		return r.cert.Equal(cert)
	}
	return r.keyID == signing.KeyID(cert) && certs.CheckIssued(cert, cert) == nil
}

// chains returns an identity, as yet without a name, for each way from a signer to a root.
func (a *authority) chains(ctx context.Context, p *Policy, cert *x509.Certificate, q Query) ([]Identity, error) {
	paths, err := p.paths(ctx, cert, q.certificates())
	if err != nil {
		return nil, err
	}
	var found []Identity
	var refusal error
	for _, path := range paths {
		identity, err := a.anchor(ctx, p, path, 1, q.At)
		if isOutage(err) {
			return nil, err
		}
		if err == nil {
			found = append(found, identity)
		} else if refusal == nil || fault.CodeOf(refusal) == fault.UnknownSigner {
			refusal = err
		}
	}
	if len(found) == 0 {
		return nil, refusal
	}
	if !certs.MaySign(cert) {
		return nil, fault.New(fault.UntrustedSigner, "certificate %q is not for signing documents", called(cert)).
			WithHint("its key usage needs digitalSignature or nonRepudiation")
	}
	return found, nil
}

// anchor cuts a path at its first root, looking from path[from] upwards.
func (a *authority) anchor(ctx context.Context, p *Policy, path []*x509.Certificate, from int, now time.Time) (Identity, error) {
	for i := from; i < len(path); i++ {
		cert := path[i]
		if err := a.checkBlocked(cert); err != nil {
			return Identity{}, err
		}
		is := func(r *root) bool { return r.is(cert) }
		identity := Identity{Chain: path[:i+1], Basis: fmt.Sprintf("certified by authority %q", a.Name)}
		if n := slices.IndexFunc(a.Deprecated, is); n >= 0 {
			// Grace is the verifier's deadline, so neither a claim nor a timestamp moves it.
			until := a.Deprecated[n].Until.Time
			if now.After(until) {
				return Identity{}, fault.New(fault.UntrustedSigner, "root %q is deprecated, and its grace ended on %s", called(cert), date(until)).
					WithHint("have the document signed again under an active root")
			}
			identity.Warnings = []string{fmt.Sprintf("root %q is deprecated, and is accepted until %s", called(cert), date(until))}
			return identity, checkConstraints(identity.Chain)
		}
		active := slices.ContainsFunc(a.Active, is)
		if !active && a.ModuleAnchors {
			var err error
			active, err = p.anchored(ctx, cert, false)
			if err != nil {
				return Identity{}, err
			}
		}
		if !active && a.TrustedLists && p.lists.Lists(cert) {
			identity.Basis += ", through the EU trusted lists"
			identity.qualifications = qualifiedSigners
			active = true
		}
		if active {
			return identity, checkConstraints(identity.Chain)
		}
	}
	return Identity{}, fault.New(fault.UnknownSigner, "certificate %q does not lead to a root of authority %q: the chain ends at issuer %q",
		subject(path[0]), a.Name, dn.Format(path[len(path)-1].RawIssuer)).WithHint("if that issuer belongs to the authority, add its certificate to the intermediates or roots")
}

func (a *authority) checkBlocked(cert *x509.Certificate) error {
	if slices.ContainsFunc(a.Blocked, func(r *root) bool { return r.keyID == signing.KeyID(cert) }) {
		return fault.New(fault.UntrustedSigner, "the key of %q is blocked by authority %q", called(cert), a.Name).
			WithHint("have the document signed again under an active root")
	}
	return nil
}

// concerns reports whether the authority's refusals count for a request. They do unless it is
// expressly for another tenant or environment; what a sender declares has no say in that.
func (a *authority) concerns(req Request) bool {
	agrees := func(own, asked string) bool { return own == "" || asked == "" || strings.EqualFold(own, asked) }
	return agrees(a.Tenant, req.Tenant) && agrees(a.Environment, req.Environment)
}
