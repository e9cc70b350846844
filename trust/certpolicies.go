package trust

import (
	"crypto/x509"
	"maps"
	"slices"

	"github.com/signmill/signmill/fault"
)

const anyPolicy = "2.5.29.32.0"

// checkPolicies applies the rules of RFC 5280 §6.1 on certificate policies. The verifier asks for
// no policy itself, so a chain fails only if one of its authorities demands an explicit policy
// and none holds all the way down. To know that, the lowest level of the policy tree is enough.
func checkPolicies(chain []*x509.Certificate) error {
	path := chain[:len(chain)-1] // the trust anchor is no part of it
	expected := map[string]bool{anyPolicy: true}
	unlimited := countdown(len(chain))
	explicit, mapping, wildcard := unlimited, unlimited, unlimited
	for i, cert := range slices.Backward(path) {
		isLeaf := i == 0
		expected = validPolicies(cert, expected, wildcard > 0 || !isLeaf && changesKey(cert))
		if isLeaf {
			explicit.step()
			explicit.limit(0, cert.RequireExplicitPolicyZero)
		}
		if explicit == 0 && len(expected) == 0 {
			return fault.New(fault.UntrustedSigner, "certificate %q has none of the certificate policies that its issuers demand", called(cert)).
				WithHint("have it issued again, or pin the signer's key without an authority")
		}
		if isLeaf {
			break
		}
		for _, m := range cert.PolicyMappings {
			if m.IssuerDomainPolicy.String() == anyPolicy || m.SubjectDomainPolicy.String() == anyPolicy {
				return fault.New(fault.UntrustedSigner, "certificate %q maps to or from anyPolicy, which is not allowed", called(cert))
			}
		}
		expected = mapPolicies(cert, expected, mapping > 0)
		if !changesKey(cert) {
			explicit.step()
			mapping.step()
			wildcard.step()
		}
		explicit.limit(cert.RequireExplicitPolicy, cert.RequireExplicitPolicyZero)
		mapping.limit(cert.InhibitPolicyMapping, cert.InhibitPolicyMappingZero)
		wildcard.limit(cert.InhibitAnyPolicy, cert.InhibitAnyPolicyZero)
	}
	return nil
}

// validPolicies returns those of a certificate's policies that its issuers allow (§6.1.3 d).
func validPolicies(cert *x509.Certificate, expected map[string]bool, wildcardCounts bool) map[string]bool {
	valid := map[string]bool{}
	for _, oid := range cert.Policies {
		policy := oid.String()
		switch {
		case policy == anyPolicy && wildcardCounts:
			maps.Copy(valid, expected)
		case policy != anyPolicy && (expected[policy] || expected[anyPolicy]):
			valid[policy] = true
		}
	}
	return valid
}

// mapPolicies returns the policies that are expected of the next certificate (§6.1.4 b).
func mapPolicies(cert *x509.Certificate, valid map[string]bool, allowed bool) map[string]bool {
	expected := maps.Clone(valid)
	for _, m := range cert.PolicyMappings {
		delete(expected, m.IssuerDomainPolicy.String())
	}
	for _, m := range cert.PolicyMappings {
		if allowed && (valid[m.IssuerDomainPolicy.String()] || valid[anyPolicy]) {
			expected[m.SubjectDomainPolicy.String()] = true
		}
	}
	return expected
}

// countdown is how many more certificates may follow before a constraint takes effect.
type countdown int

func (c *countdown) step() { *c = max(0, *c-1) }

// limit applies a constraint as package x509 gives it: zero counts only if isZero is set.
func (c *countdown) limit(n int, isZero bool) {
	if n > 0 || isZero {
		*c = min(*c, countdown(n))
	}
}
