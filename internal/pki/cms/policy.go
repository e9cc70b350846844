package cms

import (
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/digest"
)

const (
	oidSignaturePolicy = "1.2.840.113549.1.9.16.2.15"
	oidPolicyURI       = "1.2.840.113549.1.9.16.5.1"
)

// PolicyAttribute returns the signed attribute that names a signature policy
// (ETSI EN 319 122-1 §5.2.9), for [Sign]. It is nil if there is no policy.
func PolicyAttribute(policy formats.SignaturePolicy) ([]byte, error) {
	if err := policy.Validate(); err != nil {
		return nil, err
	}
	if policy.ID == "" {
		return nil, nil
	}
	var qualifiers []byte
	if policy.URL != "" {
		qualifiers = ber.Seq(ber.Seq(ber.OID(oidPolicyURI), ber.Encode(ber.IA5String, []byte(policy.URL))))
	}
	id := ber.OID(strings.TrimPrefix(policy.ID, "urn:oid:"))
	hash, sum := digest.Parse(policy.Digest)
	return attribute(oidSignaturePolicy, ber.Seq(id, ber.Seq(certs.HashID(hash), ber.Octets(sum)), qualifiers)), nil
}
