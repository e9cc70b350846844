package formats

import (
	"crypto/x509"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/digest"
)

// CAdESOptions steer CAdES signing.
type CAdESOptions struct {
	Policy SignaturePolicy `json:"policy,omitzero" yaml:"policy,omitempty"`
}

// SignaturePolicy names the policy under which a PDF or CAdES signature is made. The zero value
// names none.
type SignaturePolicy struct {
	ID     string `json:"id" yaml:"id"`                       // an OID, with or without "urn:oid:"
	Digest string `json:"digest" yaml:"digest"`               // SHA-1 or SHA-2 of the policy document, in base64 or hex
	URL    string `json:"url,omitempty" yaml:"url,omitempty"` // where a reader finds it; never fetched
}

// Validate refuses, with fault.InvalidRequest, a policy that cannot be written into a signature.
func (p SignaturePolicy) Validate() error {
	invalid := func(field, value, hint string) error {
		return fault.New(fault.InvalidRequest, "policy.%s cannot be %q", field, value).WithHint("%s", hint)
	}
	if p == (SignaturePolicy{}) {
		return nil
	}
	if _, err := x509.ParseOID(strings.TrimPrefix(p.ID, "urn:oid:")); err != nil {
		return invalid("id", p.ID, "PDF and CAdES signatures name a policy by its OID, such as 2.16.76.1.7.1.11.1.1; its address goes in url")
	}
	if hash, _ := digest.Parse(p.Digest); hash == 0 {
		return invalid("digest", p.Digest, "use the SHA-1 or SHA-2 digest of the policy document, in base64 or hex")
	}
	if strings.ContainsFunc(p.URL, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return invalid("url", p.URL, "write spaces and characters outside ASCII with percent signs")
	}
	return nil
}
