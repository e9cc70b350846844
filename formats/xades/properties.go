package xades

import (
	"crypto"
	"crypto/x509"
	"strings"
	"time"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/digest"
)

// describeSigner adds the signed signature properties, in the schema's order (ETSI EN 319 132-1 §4.3.4).
func (l *layout) describeSigner(properties *etree.Element, cert *x509.Certificate, hash crypto.Hash, at time.Time) {
	version := "V2"
	if l.Properties == propertiesV1 {
		version = ""
	}
	parent := add(properties, "xades:SignedSignatureProperties")
	add(parent, "xades:SigningTime").SetText(at.Format(time.RFC3339))
	name := addPath(parent, "xades:SigningCertificate"+version, "xades:Cert")
	addDigest(add(name, "xades:CertDigest"), hash, certs.Sum(hash, cert.Raw))
	if l.Properties == propertiesV1 {
		issuerSerial := add(name, "xades:IssuerSerial")
		add(issuerSerial, "ds:X509IssuerName").SetText(strings.Map(xmlChar, certs.Name(cert.RawIssuer)))
		add(issuerSerial, "ds:X509SerialNumber").SetText(cert.SerialNumber.String())
	} else {
		// The IssuerSerial of RFC 5035, whose one GeneralName is a directoryName.
		der := ber.Seq(ber.Seq(ber.Encode(ber.Context+4, cert.RawIssuer)), ber.BigInt(cert.SerialNumber))
		addBase64(name, "xades:IssuerSerialV2", der)
	}
	if l.Policy.ID != "" {
		policy := addPath(parent, "xades:SignaturePolicyIdentifier", "xades:SignaturePolicyId")
		policyID := add(policy, "xades:SigPolicyId")
		addIdentifier(policyID, l.Policy.ID)
		if l.policyDescription != "" {
			add(policyID, "xades:Description").SetText(l.policyDescription)
		}
		hash, sum := digest.Parse(l.Policy.Digest)
		addDigest(add(policy, "xades:SigPolicyHash"), hash, sum)
		if l.Policy.URL != "" {
			addPath(policy, "xades:SigPolicyQualifiers", "xades:SigPolicyQualifier", "xades:SPURI").SetText(l.Policy.URL)
		}
	}
	if l.Role != "" {
		addPath(parent, "xades:SignerRole"+version, "xades:ClaimedRoles", "xades:ClaimedRole").SetText(l.Role)
	}
}

func xmlChar(r rune) rune {
	if c14n.IsChar(r) {
		return r
	}
	return '\ufffd'
}

func (l *layout) describeData(properties *etree.Element, signatureID string, parts []part) {
	parent := add(properties, "xades:SignedDataObjectProperties")
	for i, p := range parts {
		format := add(parent, "xades:DataObjectFormat", "ObjectReference", "#"+documentID(signatureID, i))
		add(format, "xades:MimeType").SetText(p.mimeType)
	}
	if id := l.Commitment; id != "" {
		if !strings.ContainsAny(id, ":.") {
			id = etsiSpaces + "v1.2.2#ProofOf" + strings.ToUpper(id[:1]) + id[1:]
		}
		commitment := add(parent, "xades:CommitmentTypeIndication")
		addIdentifier(add(commitment, "xades:CommitmentTypeId"), id)
		add(commitment, "xades:AllSignedDataObjects")
	}
}

// addIdentifier adds a URI or an OID.
func addIdentifier(parent *etree.Element, id string) {
	if !strings.Contains(id, ":") {
		id = "urn:oid:" + id
	}
	el := add(parent, "xades:Identifier")
	el.SetText(id)
	if strings.HasPrefix(id, "urn:oid:") {
		el.CreateAttr("Qualifier", "OIDAsURN")
	}
}
