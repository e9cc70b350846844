// Package peac validates PEAC receipts, which are compact JWS, by a PEAC verifier policy.
//
// Start with [Load], put its policy in a trust.Verifier, and show each report's Summary. The
// policy is a source of answers for the one pipeline: it finds the issuer's key, and the
// pipeline does the rest.
package peac

import (
	"cmp"
	"context"
	"crypto"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/trust"
)

// How an Identity's Basis begins.
const (
	basisPinned  = "pinned issuer"
	basisAllowed = "allowed issuer"
)

// Summary implements trust.Model, in the words that PEAC prescribes.
func (*model) Summary(r *trust.Report) string {
	switch r.Verdict {
	case trust.Rejected:
		return "Verification failed: " + r.Message
	case trust.Indeterminate:
		return "Signature valid (issuer not verified)"
	}
	for _, s := range r.Signatures {
		if !strings.HasPrefix(s.Basis, basisPinned) {
			return "Verified (" + basisAllowed + ")"
		}
	}
	return "Verified (" + basisPinned + ")"
}

// model is a policy that has been checked. Only its discovery changes afterwards.
type model struct {
	settings
	allowed   []origin
	pins      map[origin][]pin
	snapshots map[origin]keySet // supplied by the verifier, and so as good as the issuer's own word
	discovery *discovery
	digest    string
	warnings  []string
}

// Warnings returns the policy's lesser mistakes, for trust.FromModel to put in each report.
func (m *model) Warnings() []string { return m.warnings }

// Digest implements trust.Model.
func (m *model) Digest() string { return m.digest }

// Resolve implements trust.Allowlist.
func (m *model) Resolve(ctx context.Context, q trust.Query) ([]trust.Identity, error) {
	sig := q.Signature
	issuer, err := originOf(sig.Issuer)
	if q.Envelope.Format != format || err != nil {
		return nil, fault.New(fault.IssuerNotAllowed, "a PEAC policy validates only receipts that it has read itself")
	}
	// An issuer that is not allowed, or an algorithm that never is, causes no request.
	entry, listed := m.entryFor(issuer)
	if !listed && len(m.allowed) > 0 {
		return nil, fault.New(fault.IssuerNotAllowed, "issuer %s is not on the allowlist", issuer).
			WithHint("if you trust it, add it to issuer_allowlist")
	}
	if sig.Algorithm.Scheme() == 0 {
		return nil, nil
	}
	key, sendersOwn, err := m.keyFor(ctx, issuer, sig)
	if err != nil {
		return nil, err
	}

	id := trust.Identity{Subject: issuer.String(), Key: key, Permit: checkStart}
	switch pins := m.pins[issuer]; {
	case pinned(pins, key, sig.KeyID):
		id.Basis = basisPinned
	case len(pins) > 0:
		thumbprint, _ := thumbprintOf(key)
		return nil, fault.New(fault.PolicyViolation, "key %q of %s, with thumbprint %s, matches none of that issuer's pins", sig.KeyID, issuer, thumbprint).
			WithHint("if the issuer confirms a new key, add it to pinned_keys")
	case sendersOwn:
		id.Basis, id.Unverified = "a key that came with the receipt", true
	case listed:
		id.Basis = basisAllowed + ", by entry " + entry.String()
	default:
		id.Basis, id.Unverified = "the issuer's own word", true
	}
	return []trust.Identity{id}, nil
}

// entryFor prefers an exact entry to a wildcard.
func (m *model) entryFor(issuer origin) (entry origin, ok bool) {
	for _, pattern := range m.allowed {
		if pattern == issuer {
			return pattern, true
		}
		if !ok && pattern.covers(issuer) {
			entry, ok = pattern, true
		}
	}
	return entry, ok
}

// keyFor looks in the order that the mode sets. Anyone can put a key in a bundle, so the
// sender's own key comes first if it is pinned, and otherwise last.
func (m *model) keyFor(ctx context.Context, issuer origin, sig *formats.Signature) (key crypto.PublicKey, sendersOwn bool, err error) {
	pins, local := m.pins[issuer], m.snapshots[issuer].find(sig)
	atHand := []crypto.PublicKey{local, sig.Key}
	if sig.Certificate != nil {
		atHand = append(atHand, sig.Certificate.PublicKey)
	}
	for _, key := range atHand {
		if pinned(pins, key, sig.KeyID) {
			return key, false, nil
		}
	}

	notFound := fault.New(fault.KeyNotFound, "there is no %s key %q of issuer %s", sig.Algorithm, sig.KeyID, issuer).
		WithHint("put the issuer's JWKS beside the policy, as %s", snapshotName(issuer))
	if m.Mode == networkAllowed || m.Mode == offlinePreferred && (local == nil || len(pins) > 0) {
		key, err = m.discovery.find(ctx, issuer, sig, func(key crypto.PublicKey) bool {
			return len(pins) == 0 || pinned(pins, key, sig.KeyID)
		})
		switch code := fault.CodeOf(err); {
		case err == nil && key == nil: // the issuer's answer outranks any older copy
			return nil, false, notFound.WithHint("the issuer does not publish it, and may have withdrawn it")
		case code != fault.KeyFetchBlocked && code != fault.KeyFetchFailed:
			return key, false, err
		}
	}
	switch {
	case local != nil:
		return local, false, nil
	case sig.Key != nil:
		return sig.Key, true, nil
	}
	return nil, false, cmp.Or[error](err, notFound)
}

// checkStart refuses a receipt from the future, beyond what two clocks may differ by.
func checkStart(q trust.Query) error {
	if start := q.Signature.ClaimedTime; start.After(q.At.Add(time.Minute)) {
		return fault.New(fault.PolicyViolation, "the receipt is not valid before %s", start.UTC().Format(time.RFC3339)).
			WithHint("check this machine's clock, and the time that was asked for")
	}
	return nil
}
