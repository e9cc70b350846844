package xades

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// signature is a ds:Signature, with what was read from it.
type signature struct {
	doc *document
	el  *etree.Element
	err error // why it cannot be read

	signedInfo, value, keyInfo *etree.Element
	qualifying, properties     *etree.Element // nil in plain XML-DSig

	method     c14n.Method
	algorithm  signing.Algorithm
	salt       int
	references []*reference // those in SignedInfo, then those in manifests; nil unless all could be read

	mu       sync.Mutex
	surveyed *survey
}

// isHeldInObject reports whether a child of a ds:Object is part of the signature, and not content.
func isHeldInObject(t *c14n.Token) bool {
	return t.Is(dsSpace, "Manifest") || string(t.Local()) == "QualifyingProperties" && strings.HasPrefix(t.Space, etsiSpaces)
}

func (s *signature) read() (err error) {
	var layout []string
	for _, el := range s.el.ChildElements() {
		if lookup(el, el.Space) != dsSpace {
			return damaged("it holds a stray <%.80s>", el.FullTag())
		}
		if el.Tag != "Object" {
			layout = append(layout, el.Tag)
		}
	}
	if order := strings.Join(layout, " "); strings.TrimSuffix(order, " KeyInfo") != "SignedInfo SignatureValue" {
		return damaged("it holds %.200q in place of one SignedInfo, SignatureValue and KeyInfo", order)
	}
	s.signedInfo = child(s.el, dsSpace, "SignedInfo")
	s.value = child(s.el, dsSpace, "SignatureValue")
	s.keyInfo = child(s.el, dsSpace, "KeyInfo")
	s.algorithm, s.salt = readAlgorithm(child(s.signedInfo, dsSpace, "SignatureMethod"))
	s.method, err = readMethod(child(s.signedInfo, dsSpace, "CanonicalizationMethod"))
	if err != nil {
		return err
	}
	references, err := s.readReferences(s.signedInfo)
	if err != nil {
		return err
	}
	references, err = s.withListed(references)
	if err != nil {
		return err
	}
	if err := checkCount(references); err != nil {
		return err
	}
	s.references = references
	if err := s.checkOneDetached(); err != nil {
		return err
	}
	return s.findProperties()
}

// readReferences reads the references of a SignedInfo or a Manifest.
func (s *signature) readReferences(parent *etree.Element) ([]*reference, error) {
	elements := children(parent, dsSpace, "Reference")
	if len(elements) == 0 {
		return nil, damaged("it has no Reference")
	}
	var references []*reference
	for _, el := range elements {
		ref, err := s.readReference(el)
		if err != nil {
			return nil, err
		}
		if s.algorithm.Scheme() != 0 && !certs.Strong(ref.hash) {
			s.algorithm += signing.Algorithm(" over " + ref.hash.String()) // no stronger than its weakest digest
		}
		references = append(references, ref)
	}
	return references, nil
}

// checkCount bounds the work that references can demand. The first reference to a whole file of a
// container is free, and so is a manifest's entry for one: their digests are shared.
func checkCount(references []*reference) error {
	seen := map[*fileset.File]bool{nil: true}
	costly := 0
	for _, ref := range references {
		if !ref.raw || seen[ref.file] && !ref.listed {
			costly++
		}
		seen[ref.file] = true
	}
	if costly > maxReferences {
		return fault.New(fault.TooLarge, "the signature has more than %d references", maxReferences)
	}
	return nil
}

// checkOneDetached refuses a signature that needs more documents than the one payload.
func (s *signature) checkOneDetached() error {
	names := map[string]bool{}
	for _, ref := range s.direct() {
		if ref.detached {
			names[ref.uri] = true
		}
	}
	if len(names) > 1 && s.doc.files == nil {
		return unsupported("more than one detached document")
	}
	return nil
}

// direct returns the references in SignedInfo.
func (s *signature) direct() []*reference {
	return slices.DeleteFunc(slices.Clone(s.references), func(ref *reference) bool { return ref.listed })
}

// findProperties finds the signed properties by their place, and then demands a reference to
// that very element. A signed original that was moved aside for a forgery is thus no help.
func (s *signature) findProperties() error {
	var qualifying []*etree.Element
	for _, object := range children(s.el, dsSpace, "Object") {
		qualifying = append(qualifying, children(object, "", "QualifyingProperties")...)
	}
	if len(qualifying) > 1 {
		return mismatch("the signature has %d sets of qualifying properties", len(qualifying))
	}
	if len(qualifying) == 1 {
		s.qualifying = qualifying[0]
		s.properties = child(qualifying[0], "", "SignedProperties")
	}
	signed := slices.ContainsFunc(s.direct(), func(ref *reference) bool { return ref.isAll(s.properties) })
	expected := slices.ContainsFunc(children(s.signedInfo, dsSpace, "Reference"), func(el *etree.Element) bool {
		return strings.HasSuffix(attr(el, "Type"), "#SignedProperties")
	})
	if !signed && (expected || s.properties != nil) {
		return mismatch("the signature's SignedProperties are not the ones that it signs")
	}
	return nil
}

// isAll reports whether the reference is to the whole of an element.
func (ref *reference) isAll(el *etree.Element) bool {
	return ref.id != "" && hasID(el, ref.id) && len(ref.omit) == 0 && !ref.base64
}

// data returns the references to anything but the signature's own parts.
func (s *signature) data() []*reference {
	return slices.DeleteFunc(slices.Clone(s.references), func(ref *reference) bool {
		return ref.isAll(s.properties) || ref.isAll(s.keyInfo) || ref.toManifest
	})
}

// countersigned returns the signature whose value is all that this one signs, if there is one.
func (s *signature) countersigned() *signature {
	if data := s.data(); len(data) == 1 {
		for _, other := range s.doc.signatures {
			if other != s && data[0].isAll(other.value) {
				return other
			}
		}
	}
	return nil
}

func (s *signature) name() string { return attr(s.el, "Id") }

// String names the signature in messages.
func (s *signature) String() string {
	if s.name() == "" {
		return fmt.Sprintf("signature %d", slices.Index(s.doc.signatures, s)+1)
	}
	return fmt.Sprintf("signature %.80q", s.name())
}

func (s *signature) signed(name string) *etree.Element {
	return child(s.properties, "", "SignedSignatureProperties", name)
}

func (s *signature) unsignedParent() *etree.Element {
	return child(s.qualifying, "", "UnsignedProperties", "UnsignedSignatureProperties")
}

// unsigned returns the unsigned signature properties, in order.
func (s *signature) unsigned() []*etree.Element {
	if el := s.unsignedParent(); el != nil {
		return el.ChildElements()
	}
	return nil
}

func (s *signature) claimedTime() time.Time {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05"} {
		if t, err := time.Parse(layout, text(s.signed("SigningTime"))); err == nil {
			return t.UTC()
		}
	}
	return time.Time{}
}
