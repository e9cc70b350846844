package trust

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/signing"
)

const signAgain = "have the document signed again with another key"

// statusCheck asks every source of revocations and blocks about one use of a key. They overrule every
// pin and trust anchor, but a revocation after the use is only a warning.
type statusCheck struct {
	*validation
	q        Query
	used     time.Time // the key was used no later than this
	forTime  bool      // it is a timestamp authority's
	warnings []string
}

// checkStatus looks for a revocation, or a block, in the chain that an identity rests on.
func (v *validation) checkStatus(ctx context.Context, q Query, chain []*x509.Certificate, used time.Time, forTime bool) (warnings []string, err error) {
	p, embedded := v.Policy, v.envelope.Validation
	if len(chain) == 0 || !p.requireStatus && p.online == nil && len(p.authorities)+len(p.modules)+len(embedded.OCSP)+len(embedded.CRLs) == 0 {
		return nil, nil
	}
	chains := [][]*x509.Certificate{chain}
	if sent := q.Signature.Certificate; sent != nil && !sent.Equal(chain[0]) {
		chains = append(chains, []*x509.Certificate{sent})
	}
	in := &statusCheck{validation: v, q: q, used: used, forTime: forTime}
	for _, chain := range chains {
		if len(chain) == 1 {
			// A pin needs no issuers, but the revocation of one that can be found still counts against it.
			paths, err := p.paths(ctx, chain[0], q.certificates())
			if err != nil {
				return nil, err
			}
			chain = paths[0]
		}
		for _, ask := range []func(context.Context, []*x509.Certificate) error{in.askAuthorities, in.askModules, in.askEmbedded} {
			if err := ask(ctx, chain); err != nil {
				return nil, err
			}
		}
	}
	return in.warnings, nil
}

func (in *statusCheck) askAuthorities(ctx context.Context, chain []*x509.Certificate) error {
	for _, a := range in.Policy.authorities {
		if !a.concerns(in.req) {
			continue
		}
		revoked, err := in.currentList(ctx, a)
		if err != nil {
			return err
		}
		for _, cert := range chain {
			if err := a.checkBlocked(cert); err != nil {
				return err
			}
			entry, listed := revoked[signing.KeyID(cert)]
			if !listed {
				continue
			}
			news := fault.New(fault.CertificateRevoked, "the key of %q was revoked on %s (%s)", called(cert), date(entry.EffectiveAt), entry.Reason)
			if !entry.EffectiveAt.After(in.used) {
				return tooLate(news)
			}
			in.revokedSince(news)
		}
	}
	return nil
}

// askModules knows no times, since an assertion has none.
func (in *statusCheck) askModules(ctx context.Context, chain []*x509.Certificate) error {
	for _, cert := range chain {
		distrusted, err := in.Policy.distrusted(ctx, cert, in.forTime)
		if err != nil {
			return err
		}
		if distrusted {
			return fault.New(fault.CertificateRevoked, "certificate %q (serial %x of %q) is distrusted by a trust assertion", called(cert), cert.SerialNumber, dn.Format(cert.RawIssuer)).
				WithHint(signAgain)
		}
	}
	return nil
}

// askEmbedded reads the OCSP responses and CRLs that came with the document, and online those that
// it lacks.
func (in *statusCheck) askEmbedded(ctx context.Context, chain []*x509.Certificate) error {
	data := in.envelope.Validation
	data.Certificates = slices.Concat(in.q.certificates(), chain)
	if in.Policy.online != nil && !in.Policy.requireStatus {
		var err error
		chain, data, err = in.askOnline(ctx, chain, data)
		if err != nil {
			return err
		}
	}
	var doubt error
	if len(chain) == 1 && !certs.SelfIssued(chain[0]) {
		doubt = fault.New(fault.RevocationUnknown, "the status of certificate %q is unknown without its issuer's", called(chain[0]))
	}
	for i, issuer := range chain[1:] {
		err := revocation.Check(chain[i], issuer, data, in.used)
		if fault.CodeOf(err) == fault.CertificateRevoked {
			return tooLate(err)
		}
		if doubt == nil {
			doubt = err
		}
		if in.used.Before(in.req.At) {
			if err := revocation.Check(chain[i], issuer, data, in.req.At); fault.CodeOf(err) == fault.CertificateRevoked {
				in.revokedSince(err)
			}
		}
	}
	switch {
	case doubt == nil || in.forTime:
	case in.Policy.requireStatus:
		return fault.From(doubt).WithHint("ask the sender for level B-LT, or extend the signature")
	case in.q.Signature.Level.Includes(formats.BLT) && in.used.Before(in.req.At): // with no proven time, old data is bound to be stale
		in.warnings = append(in.warnings, doubt.Error())
	}
	return nil
}

func (in *statusCheck) revokedSince(news error) {
	in.warnings = append(in.warnings, fmt.Sprintf("%v, which is after it signed", news))
}

func tooLate(news error) error {
	return fault.New(fault.CertificateRevoked, "%w, and nothing proves that it signed before then", news).WithHint(signAgain)
}
