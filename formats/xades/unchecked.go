package xades

import (
	"fmt"
	"slices"

	"github.com/beevik/etree"
)

// uncheckedProperties describes the properties that nothing here validates, by their names.
var uncheckedProperties = map[string]string{
	"CompleteCertificateRefs":      "the references to certificates",
	"CompleteCertificateRefsV2":    "the references to certificates",
	"AttributeCertificateRefs":     "the references to certificates",
	"AttributeCertificateRefsV2":   "the references to certificates",
	"CompleteRevocationRefs":       "the references to revocation data",
	"AttributeRevocationRefs":      "the references to revocation data",
	"CertifiedRoles":               "the signer's attribute certificates",
	"CertifiedRolesV2":             "the signer's attribute certificates",
	"SignedAssertions":             "the assertions about the signer",
	"SignaturePolicyStore":         "the embedded signature policy",
	"RenewedDigests":               "the renewed digests",
	"RenewedDigestsV2":             "the renewed digests",
	"SealingEvidenceRecords":       "the embedded evidence record",
	"UnsignedDataObjectProperties": "the unsigned properties of the data",
	"XMLTimeStamp":                 "a timestamp in XML form",
}

// unchecked lists the parts of the signature that no check looks at.
func (s *signature) unchecked() (parts []string) {
	if policy := child(s.signed("SignaturePolicyIdentifier"), "", "SignaturePolicyId", "SigPolicyId", "Identifier"); policy != nil {
		parts = append(parts, fmt.Sprintf("the rules of the signature policy %.200q", text(policy)))
	}
	switch listed := len(s.outsideEntries()); {
	case listed > 0 && s.namesPayload():
		parts = append(parts, "the files that the manifest lists")
	case listed > 1:
		parts = append(parts, fmt.Sprintf("%d of the %d files that the manifest lists", listed-1, listed))
	}
	if s.qualifying == nil {
		return parts
	}
	for pending := []*etree.Element{s.qualifying}; len(pending) > 0; pending = pending[1:] {
		el := pending[0]
		part, listed := uncheckedProperties[el.Tag]
		switch {
		case listed && !slices.Contains(parts, part):
			parts = append(parts, part)
		case !listed && el.Tag != "Signature": // a countersignature has a list of its own
			pending = append(pending, el.ChildElements()...)
		}
	}
	return parts
}
