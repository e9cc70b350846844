package xades

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"hash"
	"math/big"
	"strings"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// subject is what a new signature is about: one document, or the files of a container.
type subject struct {
	parts    []part
	detached bool
	files    *fileset.Set // nil outside a container
	digest   hash.Hash    // has been given all the parts, in order, as an archive timestamp needs
	elements int64        // how many the document has, if the signature is enveloped

	// replay gives a new hash the same bytes as digest, by reading the source again.
	replay func(newDigest func() hash.Hash) (hash.Hash, error)
}

// part is what one reference of a new signature names.
type part struct {
	uri      string // empty for the whole document, #ID for one element, or a detached file's name
	mimeType string
	digest   []byte
}

// manyElements is where an XPath transform starts to cost libxml2's validator a second. That
// time grows with the square of their number, so a longer document gets XPath Filter 2.
const manyElements = 5000

// newID returns an id that no document has.
func newID(kind string) string { return kind + "-" + rand.Text()[:20] }

// documentID returns the id of a signature's reference to one of its parts.
func documentID(signatureID string, part int) string {
	if part == 0 {
		return signatureID + "-document"
	}
	return fmt.Sprintf("%s-document-%d", signatureID, part+1)
}

// newSignature appends an empty Signature to an element, or makes a lone one for nil.
func (l *layout) newSignature(parent *etree.Element) *etree.Element {
	name, declaration := "ds:Signature", "xmlns:ds"
	if l.unprefixed {
		name, declaration = "Signature", "xmlns"
	}
	el := etree.NewElement(name)
	el.CreateAttr(declaration, dsSpace)
	if parent != nil {
		parent.AddChild(el)
	}
	return el
}

// sign fills an empty Signature, at the level that opts asks for. The element must already
// be in its place, because its canonical form may depend on its ancestors.
func (l *layout) sign(ctx context.Context, el *etree.Element, about subject, signer *signing.Signer, opts formats.Options) error {
	id := cmp.Or(l.signatureID, newID("signature"))
	hash := signer.Algorithm().Hash()

	signedInfo := add(el, "ds:SignedInfo")
	add(signedInfo, "ds:CanonicalizationMethod", "Algorithm", formURIs[l.method().Form])
	add(signedInfo, "ds:SignatureMethod", "Algorithm", algorithmURIs[signer.Algorithm()])
	var documents []*etree.Element
	for _, p := range about.parts {
		document := add(signedInfo, "ds:Reference", "URI", p.uri)
		if !about.detached {
			l.addTransforms(document, about.elements)
		}
		addDigest(document, hash, p.digest)
		documents = append(documents, document)
	}
	value := add(el, "ds:SignatureValue")
	keyInfo := l.addKeyInfo(el, signer)

	// Plain XML-DSig gets only the ids that something refers to, as its recipients' samples do.
	if !l.plainDSig() || l.signatureID != "" {
		el.CreateAttr("Id", id)
	}
	if !l.plainDSig() || isSet(l.SignKeyInfo) {
		keyInfo.CreateAttr("Id", id+"-key")
	}
	if !l.plainDSig() {
		value.CreateAttr("Id", id+"-value")
		for i, document := range documents {
			document.CreateAttr("Id", documentID(id, i))
		}
		qualifying := add(add(el, "ds:Object"), "xades:QualifyingProperties", "Target", "#"+id)
		properties := add(qualifying, "xades:SignedProperties", "Id", id+"-properties")
		l.describeSigner(properties, signer.Certificate(), hash, opts.SigningTime())
		l.describeData(properties, id, about.parts)
		if err := l.refer(signedInfo, properties, hash, "Type", "http://uri.etsi.org/01903#SignedProperties"); err != nil {
			return err
		}
		if l.propertiesFirst {
			signedInfo.AddChild(documents[0]) // moves it to the end
		}
	}
	if isSet(l.SignKeyInfo) {
		if err := l.refer(signedInfo, keyInfo, hash); err != nil {
			return err
		}
	}

	signed, err := c14n.Canonical(signedInfo, l.method())
	if err != nil {
		return err
	}
	made, err := signer.Sign(ctx, bytes.NewReader(signed))
	if err != nil {
		return err
	}
	made, err = signing.ToFixed(signer.Certificate().PublicKey, made)
	if err != nil {
		return err
	}
	setBase64(value, made)
	if !opts.Level.Includes(formats.BT) {
		return nil
	}
	opts.Collector = knownChain{opts.Collector, signer.Chain()}
	return raiseNew(ctx, el, hash, about, opts)
}

func (l *layout) addKeyInfo(signature *etree.Element, signer *signing.Signer) *etree.Element {
	keyInfo := add(signature, "ds:KeyInfo")
	x509Data := add(keyInfo, "ds:X509Data")
	if l.subjectName {
		add(x509Data, "ds:X509SubjectName").SetText(strings.Map(xmlChar, certs.Name(signer.Certificate().RawSubject)))
	}
	chain := signer.Chain()
	if isSet(l.LeafOnly) {
		chain = chain[:1]
	}
	for _, cert := range chain {
		addBase64(x509Data, "ds:X509Certificate", cert.Raw)
	}
	if key, isRSA := signer.Certificate().PublicKey.(*rsa.PublicKey); isRSA && isSet(l.KeyValue) {
		value := addPath(keyInfo, "ds:KeyValue", "ds:RSAKeyValue")
		addBase64(value, "ds:Modulus", key.N.Bytes())
		addBase64(value, "ds:Exponent", big.NewInt(int64(key.E)).Bytes())
	}
	return keyInfo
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
	// A reference that names no canonical form gets the inclusive one (XML-DSig §4.4.3.2).
	if form := l.documentMethod().Form; form != c14n.Inclusive || !l.oneTransform {
		add(transforms, "ds:Transform", "Algorithm", formURIs[form])
	}
}

// refer adds a reference to a part of the signature.
func (l *layout) refer(signedInfo, target *etree.Element, hash crypto.Hash, attrs ...string) error {
	form, err := c14n.Canonical(target, l.method())
	if err != nil {
		return err
	}
	reference := add(signedInfo, "ds:Reference", append(attrs, "URI", "#"+attr(target, "Id"))...)
	add(add(reference, "ds:Transforms"), "ds:Transform", "Algorithm", formURIs[l.method().Form])
	addDigest(reference, hash, certs.Sum(hash, form))
	return nil
}
