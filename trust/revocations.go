package trust

import (
	"context"
	"crypto/x509"
	"fmt"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/revlist"
	"github.com/signmill/signmill/signing"
)

// revocations is an authority's revocations.json, as the snapshot found it.
type revocations struct {
	File     string        `yaml:"file"`
	Optional bool          `yaml:"optional"` // the file may be missing, until one has been seen
	MaxAge   time.Duration `yaml:"max_age"`  // the list is stale this long after its issue, if not sooner

	list    *revlist.Signed // nil if the file is missing or unusable
	err     error           // why the file is unusable
	chain   []*x509.Certificate
	revoked map[string]revlist.Entry
}

// adopt checks that the authority stands behind a list, and indexes it.
func (a *authority) adopt(ctx context.Context, p *Policy, data []byte) error {
	list, err := revlist.Parse(data)
	if err != nil {
		return err
	}
	if list.Tenant != "" && list.Tenant != a.Tenant || list.Environment != "" && list.Environment != a.Environment {
		return fault.New(fault.RevocationUnknown, "the list is for tenant %q and environment %q, and the authority for %q and %q",
			list.Tenant, list.Environment, a.Tenant, a.Environment).WithHint("fetch this authority's own list")
	}
	paths, err := p.paths(ctx, list.Chain[0], list.Chain)
	if err != nil {
		return err
	}
	var issuer Identity
	for _, path := range paths {
		issuer, err = a.anchor(ctx, p, path, 0, time.Now())
		if err == nil {
			err = checkValidity(list.IssuedAt, issuer.Chain)
		}
		if err == nil || isOutage(err) {
			break
		}
	}
	if isOutage(err) {
		return err
	} else if err != nil {
		return fault.New(fault.RevocationUnknown, "the list's signer is not trusted: %w", err).WithHint("fetch this authority's own list")
	}

	r := a.Revocations
	r.list, r.chain, r.revoked = list, issuer.Chain, make(map[string]revlist.Entry, len(list.Revoked))
	for _, entry := range list.Revoked {
		if known, ok := r.revoked[entry.KeyID]; !ok || entry.EffectiveAt.Before(known.EffectiveAt) {
			r.revoked[entry.KeyID] = entry
		}
	}
	return nil
}

// currentList returns the keys that an authority has revoked. It fails closed if the list is
// missing, unusable, stale, or older than one already seen.
func (v *validation) currentList(ctx context.Context, a *authority) (map[string]revlist.Entry, error) {
	r := a.Revocations
	if r == nil {
		return nil, nil
	}
	refuse := func(code fault.Code, why string, args ...any) error {
		return fault.New(code, "revocation list %s of authority %q %s", r.File, a.Name, fmt.Sprintf(why, args...)).
			WithHint("fetch the authority's current list")
	}
	var issued int64 // an absent list counts as the oldest possible
	switch {
	case r.err != nil:
		return nil, fmt.Errorf("%s: %w", r.File, r.err)
	case r.list == nil && !r.Optional:
		return nil, refuse(fault.RevocationUnknown, "is required, and missing")
	case r.list != nil:
		if stale := r.staleAfter(); v.req.At.After(stale) {
			return nil, refuse(fault.RevocationUnknown, "has been stale since %s", date(stale))
		}
		// Once remembered, a list from the future would shut out every honest one until then.
		if r.list.IssuedAt.After(time.Now().Add(clockSkew)) {
			return nil, refuse(fault.RevocationUnknown, "is dated %s, which is in the future", date(r.list.IssuedAt))
		}
		for _, cert := range r.chain {
			if _, ok := r.revoked[signing.KeyID(cert)]; ok {
				return nil, refuse(fault.RevocationUnknown, "revokes its own signer, %q", called(cert))
			}
		}
		issued = r.list.IssuedAt.UnixMilli()
	}
	seen, err := v.advance(ctx, issued, "revocations", a.Name, a.Tenant, a.Environment)
	switch {
	case err != nil:
		return nil, err
	case seen > issued && r.list == nil:
		return nil, refuse(fault.RolledBack, "is missing, though one of %s was already seen", date(time.UnixMilli(seen)))
	case seen > issued:
		return nil, refuse(fault.RolledBack, "is of %s, and a later one, of %s, was already seen", date(r.list.IssuedAt), date(time.UnixMilli(seen)))
	}
	return r.revoked, nil
}

func (r *revocations) staleAfter() time.Time {
	stale := r.list.NextUpdate
	if byAge := r.list.IssuedAt.Add(r.MaxAge); r.MaxAge > 0 && byAge.Before(stale) {
		stale = byAge
	}
	// An expired key could backdate a list, and give it any next_update.
	for _, cert := range r.chain {
		if cert.NotAfter.Before(stale) {
			stale = cert.NotAfter
		}
	}
	return stale
}
