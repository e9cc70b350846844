package trust

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"slices"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/pki/tsl"
	"github.com/signmill/signmill/signing"
)

// Policy says whom to trust. It never changes, so all that is validated with one Policy sees
// one snapshot of the trust file.
type Policy struct {
	allowlist     Allowlist // nil if the policy names no signer
	allowsAny     bool
	algorithms    signing.Allowlist
	requireStatus bool // embedded OCSP responses or CRLs must vouch for each signer
	digest        string
	warnings      []string // lesser mistakes in the policy's file, which each report repeats
	pinned        []*x509.Certificate
	issuers       []*x509.Certificate // they help to build chains, and are not trusted for being here
	tsas          []*x509.Certificate
	ownIssuers    map[string][]*x509.Certificate // by a pinned key, the issuers that were pinned with it
	authorities   []*authority
	modules       []module
	model         Model // nil unless the allowlist is one

	lists        *tsl.Set // nil without trusted lists
	listFiles    string   // the folder's files when lists was read; see [scanFolder]
	listSettings listSettings
	online       *revocation.Collector // nil unless revocation status is fetched
}

// clone returns a copy to which something can be added.
func (p *Policy) clone() *Policy {
	c := *p
	if list, ok := p.allowlist.(*enrolment); ok {
		own := *list
		own.policy = &c
		c.allowlist = &own
	}
	return &c
}

// New returns a policy that takes its signers from a trust model of the caller's.
func New(allowlist Allowlist) *Policy {
	return &Policy{allowlist: allowlist, algorithms: signing.All()}
}

// Model is an [Allowlist] with a policy file and a kind of document of its own, as PEAC has.
type Model interface {
	Allowlist

	// Parse replaces the function given to [Verifier.Verify], so that no caller can leave out
	// the model's limits.
	Parse(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error)

	// Digest becomes the policy's.
	Digest() string

	// Summary gives a finished report's Summary.
	Summary(*Report) string
}

// FromModel is [New] for a [Model].
func FromModel(m Model) *Policy {
	p := New(m)
	p.model, p.digest = m, m.Digest()
	if warner, ok := m.(interface{ Warnings() []string }); ok {
		p.warnings = warner.Warnings()
	}
	return p
}

// AllowAny returns a policy for tests and diagnosis. It checks everything but who signed, so
// its verdict is indeterminate at best.
func AllowAny() *Policy {
	p := New(anyone{})
	p.allowsAny = true
	return p
}

// Pin returns a policy that allows the keys of these certificates, under their subjects'
// names. A timestamp authority's certificate is trusted for timestamps alone.
//
// One that issued another of them is part of its chain, and may not sign. Unless the policy
// names timestamp authorities, those under it are trusted on when that one key signed:
// the issuer decides that certificate's dates and revocation in any case.
func Pin(certificates ...*x509.Certificate) *Policy {
	p := New(nil)
	list := &enrolment{policy: p}
	for _, cert := range certificates {
		p.digest = extend(p.digest, "pin", cert.Raw)
	}
	p.issuers, p.ownIssuers = slices.Clone(certificates), map[string][]*x509.Certificate{}
	for _, cert := range leaves(certificates) {
		if certs.OnlyStampsTime(cert) {
			p.tsas = append(p.tsas, cert)
			continue
		}
		keyID := signing.KeyID(cert)
		list.add(&signer{Name: subject(cert), keyID: keyID, cert: cert})
		for _, issuer := range certs.Chain(cert, certificates)[1:] {
			p.ownIssuers[keyID] = append(p.ownIssuers[keyID], copiesOf(issuer, certificates)...)
		}
	}
	return p
}

// WithTimestampAuthorities returns a policy that also trusts the timestamps of these
// authorities, each named by its own certificate or by an issuer's.
func (p *Policy) WithTimestampAuthorities(certificates ...*x509.Certificate) *Policy {
	wider := p.clone()
	wider.tsas = slices.Concat(p.tsas, certificates)
	for _, cert := range certificates {
		wider.digest = extend(wider.digest, "tsa", cert.Raw)
	}
	return wider
}

// timeRoots returns the certificates under which the timestamps on these signatures are trusted.
func (p *Policy) timeRoots(signatures ...formats.Signature) (roots []*x509.Certificate) {
	if len(p.tsas) > 0 {
		return p.tsas
	}
	for _, s := range signatures {
		if s.Certificate != nil {
			roots = append(roots, p.ownIssuers[signing.KeyID(s.Certificate)]...)
		}
	}
	return roots
}

// Digest identifies the snapshot: a SHA-256, in hex, over the trust file and each file that it
// names, or over the pinned certificates, and over any trusted lists. It is empty for [New] and [AllowAny].
func (p *Policy) Digest() string {
	if p.lists == nil {
		return p.digest
	}
	return extend(p.digest, "lists", p.lists.Digest)
}

// AllowsAny reports whether the policy has no allowlist, and so is unfit for production.
func (p *Policy) AllowsAny() bool { return p.allowsAny }

// extend adds a labelled part to a running digest.
func extend(digest, label string, part []byte) string {
	inner := sha256.Sum256(part)
	sum := sha256.Sum256(append([]byte(digest+"\x00"+label+"\x00"), inner[:]...))
	return hex.EncodeToString(sum[:])
}
