package xades

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"hash"
	"math/big"
	"strings"
	"time"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/digest"
	"github.com/signmill/signmill/signing"
)

// subject is the document that a new signature is about.
type subject struct {
	uri      string // empty if the signature is enveloped
	mimeType string
	digest   hash.Hash // has been given all of it
	elements int64     // how many it has, if the signature is enveloped
}

// manyElements is where an XPath transform starts to cost libxml2's validator a second. That
// time grows with the square of their number, so a longer document gets XPath Filter 2.
const manyElements = 5000

// newID returns an id that no document has.
func newID(kind string) string { return kind + "-" + rand.Text()[:20] }

// sign fills an empty ds:Signature, at the level that opts asks for. The element must already
// be in its place, because its canonical form may depend on its ancestors.
func (l *layout) sign(ctx context.Context, el *etree.Element, about subject, signer *signing.Signer, opts formats.Options) error {
	id, hash := newID("signature"), signer.Algorithm().Hash()
	el.CreateAttr("xmlns:ds", dsSpace)
	el.CreateAttr("Id", id)
	signedInfo := add(el, "ds:SignedInfo")
	value := add(el, "ds:SignatureValue", "Id", id+"-value")
	keyInfo := add(el, "ds:KeyInfo", "Id", id+"-key")
	x509Data := add(keyInfo, "ds:X509Data")
	for _, cert := range signer.Chain() {
		addBase64(x509Data, "ds:X509Certificate", cert.Raw)
	}
	qualifying := add(add(el, "ds:Object"), "xades:QualifyingProperties", "Target", "#"+id)
	properties := add(qualifying, "xades:SignedProperties", "Id", id+"-properties")
	if err := l.describeSigner(properties, signer.Certificate(), hash, opts.SigningTime()); err != nil {
		return err
	}
	l.describeData(properties, id+"-document", about.mimeType)

	add(signedInfo, "ds:CanonicalizationMethod", "Algorithm", formURIs[l.method.Form])
	add(signedInfo, "ds:SignatureMethod", "Algorithm", algorithmURIs[signer.Algorithm()])
	document := add(signedInfo, "ds:Reference", "Id", id+"-document", "URI", about.uri)
	if about.uri == "" {
		l.addTransforms(document, about.elements)
	}
	addDigest(document, hash, about.digest.Sum(nil))
	if err := l.refer(signedInfo, properties, hash, "Type", "http://uri.etsi.org/01903#SignedProperties"); err != nil {
		return err
	}
	if l.keyInfo {
		if err := l.refer(signedInfo, keyInfo, hash); err != nil {
			return err
		}
	}

	signed, err := c14n.Canonical(signedInfo, l.method)
	if err != nil {
		return err
	}
	made, err := signer.Sign(ctx, bytes.NewReader(signed))
	if err != nil {
		return err
	}
	if made, err = signing.ToFixed(signer.Certificate().PublicKey, made); err != nil {
		return err
	}
	setBase64(value, made)
	if !opts.Level.Includes(formats.BT) {
		return nil
	}
	return raiseNew(ctx, el, hash, about.digest, opts)
}

func (l *layout) addTransforms(reference *etree.Element, elements int64) {
	transforms := add(reference, "ds:Transforms")
	if name := l.leavesOut(); name == "" {
		add(transforms, "ds:Transform", "Algorithm", envelopedURI)
	} else {
		algorithm, tag, attrs, expression := xpathURI, "ds:XPath", []string(nil), "not(ancestor-or-self::%s)"
		if l.nearestOnly() {
			expression = "count(ancestor-or-self::%[1]s | here()/ancestor::%[1]s[1]) > count(ancestor-or-self::%[1]s)"
		} else if elements > manyElements {
			algorithm, tag, attrs, expression = filter2URI, "xf:XPath", []string{"Filter", "subtract"}, "/descendant::%s"
		}
		// Declared here, the prefix is bound for any validator, however it finds an expression's namespaces.
		prefix, _, _ := strings.Cut(name, ":")
		transform := add(transforms, "ds:Transform", "Algorithm", algorithm)
		add(transform, tag, append(attrs, "xmlns:"+prefix, spaces[prefix])...).SetText(fmt.Sprintf(expression, name))
	}
	add(transforms, "ds:Transform", "Algorithm", formURIs[l.method.Form])
}

// refer adds a reference to a part of the signature.
func (l *layout) refer(signedInfo, target *etree.Element, hash crypto.Hash, attrs ...string) error {
	form, err := c14n.Canonical(target, l.method)
	if err != nil {
		return err
	}
	reference := add(signedInfo, "ds:Reference", append(attrs, "URI", "#"+attr(target, "Id"))...)
	add(add(reference, "ds:Transforms"), "ds:Transform", "Algorithm", formURIs[l.method.Form])
	addDigest(reference, hash, certs.Sum(hash, form))
	return nil
}

// describeSigner adds the signed signature properties, in the schema's order (ETSI EN 319 132-1 §4.3.4).
func (l *layout) describeSigner(properties *etree.Element, cert *x509.Certificate, hash crypto.Hash, at time.Time) error {
	version := "V2"
	if l.legacy {
		version = ""
	}
	parent := add(properties, "xades:SignedSignatureProperties")
	add(parent, "xades:SigningTime").SetText(at.Format(time.RFC3339))
	name := addPath(parent, "xades:SigningCertificate"+version, "xades:Cert")
	addDigest(add(name, "xades:CertDigest"), hash, certs.Sum(hash, cert.Raw))
	if l.legacy {
		issuerSerial := add(name, "xades:IssuerSerial")
		add(issuerSerial, "ds:X509IssuerName").SetText(strings.Map(xmlChar, certs.Name(cert.RawIssuer)))
		add(issuerSerial, "ds:X509SerialNumber").SetText(cert.SerialNumber.String())
	} else {
		// The IssuerSerial of RFC 5035, whose one GeneralName is a directoryName.
		der, err := asn1.Marshal(struct {
			Issuer []asn1.RawValue
			Serial *big.Int
		}{[]asn1.RawValue{{Class: asn1.ClassContextSpecific, Tag: 4, IsCompound: true, Bytes: cert.RawIssuer}}, cert.SerialNumber})
		if err != nil {
			return err
		}
		addBase64(name, "xades:IssuerSerialV2", der)
	}
	if l.Policy.ID != "" {
		policy := addPath(parent, "xades:SignaturePolicyIdentifier", "xades:SignaturePolicyId")
		addIdentifier(add(policy, "xades:SigPolicyId"), l.Policy.ID)
		hash, sum := digest.Parse(l.Policy.Digest)
		addDigest(add(policy, "xades:SigPolicyHash"), hash, sum)
		if l.Policy.URL != "" {
			addPath(policy, "xades:SigPolicyQualifiers", "xades:SigPolicyQualifier", "xades:SPURI").SetText(l.Policy.URL)
		}
	}
	if l.Role != "" {
		addPath(parent, "xades:SignerRole"+version, "xades:ClaimedRoles", "xades:ClaimedRole").SetText(l.Role)
	}
	return nil
}

func xmlChar(r rune) rune {
	if c14n.IsChar(r) {
		return r
	}
	return '\ufffd'
}

func (l *layout) describeData(properties *etree.Element, referenceID, mimeType string) {
	parent := add(properties, "xades:SignedDataObjectProperties")
	add(add(parent, "xades:DataObjectFormat", "ObjectReference", "#"+referenceID), "xades:MimeType").SetText(mimeType)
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
