package xades

import (
	"slices"
	"strings"

	"github.com/signmill/signmill/formats/internal/c14n"
)

// vocabulary lists the elements that XML-DSig, XAdES and evidence records define for a signature's own use.
const vocabulary = " SignatureValue KeyInfo KeyName KeyValue RSAKeyValue Modulus Exponent DSAKeyValue P Q G Y J Seed PgenCounter" +
	" ECKeyValue ECDSAKeyValue DomainParameters NamedCurve PublicKey X DEREncodedKeyValue X509Data X509Certificate" +
	" X509CRL X509SKI X509Digest X509SubjectName X509IssuerSerial X509IssuerName X509SerialNumber OCSPResponse" +
	" CanonicalizationMethod InclusiveNamespaces DigestMethod DigestValue Transforms Transform UnsignedProperties" +
	" UnsignedSignatureProperties UnsignedDataObjectProperties CounterSignature SignatureTimeStamp SigAndRefsTimeStamp" +
	" SigAndRefsTimeStampV2 RefsOnlyTimeStamp RefsOnlyTimeStampV2 ArchiveTimeStamp EncapsulatedTimeStamp XMLTimeStamp" +
	" Include HashDataInfo TimeStampValidationData AnyValidationData CertificateValues AttrAuthoritiesCertValues" +
	" EncapsulatedX509Certificate RevocationValues AttributeRevocationValues CRLValues EncapsulatedCRLValue OCSPValues" +
	" EncapsulatedOCSPValue CompleteCertificateRefs CompleteCertificateRefsV2 AttributeCertificateRefs" +
	" AttributeCertificateRefsV2 CertRefs Cert CertDigest IssuerSerial IssuerSerialV2 CompleteRevocationRefs" +
	" AttributeRevocationRefs CRLRefs CRLRef CRLIdentifier Issuer IssueTime Number OCSPRefs OCSPRef OCSPIdentifier" +
	" ResponderID ByName ByKey ProducedAt DigestAlgAndValue SignaturePolicyStore SPDocSpecification Identifier" +
	" Description SignaturePolicyDocument SigPolDocLocalURI RenewedDigests RenewedDigestsV2 RecomputedDigestValue" +
	" NewSDODigestValue OriginalRefDigest SignedInfo SignatureMethod RSAPSSParams MaskGenerationFunction SaltLength" +
	" TrailerField Reference XPath SignedProperties SignedSignatureProperties SigningTime SigningCertificate" +
	" SigningCertificateV2 SignaturePolicyIdentifier SignaturePolicyId SignaturePolicyImplied SigPolicyId" +
	" SigPolicyHash SigPolicyQualifiers SigPolicyQualifier SPURI SPUserNotice NoticeRef Organization NoticeNumbers int" +
	" ExplicitText DocumentationReferences DocumentationReference SignatureProductionPlace SignatureProductionPlaceV2" +
	" City StreetAddress StateOrProvince PostalCode CountryName SignerRole SignerRoleV2 ClaimedRoles ClaimedRole" +
	" CertifiedRoles CertifiedRolesV2 CertifiedRole X509AttributeCertificate SignedDataObjectProperties" +
	" DataObjectFormat ObjectIdentifier MimeType Encoding CommitmentTypeIndication CommitmentTypeId ObjectReference" +
	" AllSignedDataObjects CommitmentTypeQualifiers CommitmentTypeQualifier AllDataObjectsTimeStamp" +
	" IndividualDataObjectsTimeStamp SealingEvidenceRecords ASN1EvidenceRecord EvidenceRecord ArchiveTimeStampSequence" +
	" ArchiveTimeStampChain HashTree Sequence TimeStamp TimeStampToken CryptographicInformationList CryptographicInformation "

// The namespaces of an embedded evidence record (ETSI TS 119 132-3, RFC 6283).
const (
	sealingSpace        = "http://uri.etsi.org/19132/v1.1.1#"
	evidenceRecordSpace = "urn:ietf:params:xml:ns:ers"
)

func inVocabulary(t *c14n.Token) bool {
	return isSignatureSpace(t.Space) && strings.Contains(vocabulary, " "+string(t.Local())+" ")
}

func isSignatureSpace(space string) bool {
	return strings.HasPrefix(space, etsiSpaces) ||
		slices.Contains([]string{dsSpace, "http://www.w3.org/2009/xmldsig11#", more2001, more2007, exclusiveURI, filter2URI, sealingSpace, evidenceRecordSpace}, space)
}
