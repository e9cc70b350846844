package xades

import (
	"context"
	"crypto"
	"crypto/x509"
	"io"
	"slices"
	"strings"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/internal/pki/cms"
)

func isArchive(el *etree.Element) bool { return el.Tag == "ArchiveTimeStamp" }

func (s *signature) isArchived() bool { return slices.ContainsFunc(s.unsigned(), isArchive) }

// timestampKinds says what each timestamp property covers, by its name.
var timestampKinds = map[string]string{
	"SignatureTimeStamp":             "the signature value",
	"ArchiveTimeStamp":               "the signed content, the signature and all that was added to it before",
	"SigAndRefsTimeStamp":            "the signature value and the references to its validation data",
	"SigAndRefsTimeStampV2":          "the signature value and the references to its validation data",
	"RefsOnlyTimeStamp":              "the references to validation data",
	"RefsOnlyTimeStampV2":            "the references to validation data",
	"AllDataObjectsTimeStamp":        "the content, before it was signed",
	"IndividualDataObjectsTimeStamp": "part of the content, before it was signed",
}

// addTimestamps puts every timestamp of the signature into its claims.
func (s *signature) addTimestamps(claims *formats.Signature, known []*x509.Certificate) error {
	var ofData []*etree.Element
	if parent := child(s.properties, "", "SignedDataObjectProperties"); parent != nil {
		ofData = parent.ChildElements()
	}
	revocation := false
	properties := slices.Concat(s.unsigned(), ofData)
	for i, el := range properties {
		revocation = revocation || el.Tag == "RevocationValues" || child(el, "", "RevocationValues") != nil
		covers, isTimestamp := timestampKinds[el.Tag]
		if !isTimestamp {
			continue
		}
		for _, encoded := range children(el, "", "EncapsulatedTimeStamp") {
			if len(claims.Timestamps)+len(claims.OtherTimestamps) == maxTimestamps {
				return fault.New(fault.TooLarge, "the signature has more than %d timestamps", maxTimestamps)
			}
			token, _ := decode(encoded) // what is not base64 is no token either
			stamp := cms.Timestamp(token, s.imprint(el, properties[:i]), known...)
			stamp.Name = attr(el, "Id")
			stamp.Covers = covers
			stamp.Archival = isArchive(el) && revocation
			if isArchive(el) || el.Tag == "SignatureTimeStamp" {
				claims.Timestamps = append(claims.Timestamps, stamp)
			} else {
				claims.OtherTimestamps = append(claims.OtherTimestamps, stamp)
			}
		}
	}
	return nil
}

// imprint digests what a timestamp property must cover, given the properties before it.
func (s *signature) imprint(stamp *etree.Element, before []*etree.Element) cms.Digester {
	return func(ctx context.Context, hash crypto.Hash) ([]byte, error) {
		method, err := readMethod(child(stamp, dsSpace, "CanonicalizationMethod"))
		if err != nil {
			return nil, err
		}
		h := hash.New()
		kind, isV2 := strings.CutSuffix(stamp.Tag, "V2")
		switch kind {
		case "SignatureTimeStamp":
			err = emitElements(h, method, s.value)
		case "ArchiveTimeStamp":
			err = s.emitArchive(ctx, h, s.direct(), before, method, lookup(stamp, stamp.Space) != xades141Space)
		case "SigAndRefsTimeStamp":
			covered := only(before, append(referenceProperties(isV2), "SignatureTimeStamp"))
			err = emitElements(h, method, slices.Concat([]*etree.Element{s.value}, covered)...)
		case "RefsOnlyTimeStamp":
			err = emitElements(h, method, only(before, referenceProperties(isV2))...)
		default:
			err = s.emitReferences(ctx, h, s.stampedData(stamp), method)
		}
		return h.Sum(nil), err
	}
}

// referenceProperties names the properties that a XAdES-X timestamp covers. Each version of the
// timestamp covers its own version of them (ETSI EN 319 132-1 §A.1.5).
func referenceProperties(isV2 bool) []string {
	if isV2 {
		return []string{"CompleteCertificateRefsV2", "CompleteRevocationRefs", "AttributeCertificateRefsV2", "AttributeRevocationRefs"}
	}
	return []string{"CompleteCertificateRefs", "CompleteRevocationRefs", "AttributeCertificateRefs", "AttributeRevocationRefs"}
}

func only(elements []*etree.Element, names []string) []*etree.Element {
	return slices.DeleteFunc(slices.Clone(elements), func(el *etree.Element) bool { return !slices.Contains(names, el.Tag) })
}

// stampedData returns the references that a content timestamp covers (ETSI EN 319 132-1 §5.2.8).
func (s *signature) stampedData(stamp *etree.Element) (covered []*reference) {
	if stamp.Tag == "AllDataObjectsTimeStamp" {
		return slices.DeleteFunc(s.direct(), func(ref *reference) bool { return ref.isAll(s.properties) })
	}
	for _, include := range children(stamp, "", "Include") {
		i := slices.IndexFunc(s.references, func(ref *reference) bool { return "#"+ref.name == attr(include, "URI") })
		if i >= 0 && !slices.Contains(covered, s.references[i]) {
			covered = append(covered, s.references[i])
		}
	}
	return covered
}

func (s *signature) emitReferences(ctx context.Context, dst io.Writer, references []*reference, method c14n.Method) error {
	for _, ref := range references {
		if err := s.emitReference(ctx, dst, *ref, method); err != nil {
			return err
		}
	}
	return nil
}

// emitArchive writes what an archive timestamp covers (ETSI EN 319 132-1 §5.5.2.2). The older
// kind, from before XAdES 1.4.1, leaves out the Objects that a reference has already given.
func (s *signature) emitArchive(ctx context.Context, dst io.Writer, references []*reference, before []*etree.Element, method c14n.Method, older bool) error {
	if err := s.emitReferences(ctx, dst, references, method); err != nil {
		return err
	}
	if err := emitElements(dst, method, slices.Concat([]*etree.Element{s.signedInfo, s.value, s.keyInfo}, before)...); err != nil {
		return err
	}
	for _, object := range children(s.el, dsSpace, "Object") {
		referenced := slices.ContainsFunc(references, func(ref *reference) bool { return ref.id != "" && hasID(object, ref.id) })
		if object == s.qualifying.Parent() || older && referenced {
			continue
		}
		if err := s.doc.emit(ctx, dst, &reference{subset: subset{index: s.doc.index(object), comments: true}, method: method}); err != nil {
			return err
		}
	}
	return nil
}

// emitReference writes what a reference yields, with a node set in the timestamp's canonical form.
func (s *signature) emitReference(ctx context.Context, dst io.Writer, ref reference, method c14n.Method) error {
	if ref.nodes && ref.method.Form != c14n.Exclusive {
		ref.method = method
	}
	for _, held := range []*etree.Element{s.properties, s.keyInfo} {
		if ref.isAll(held) {
			ref.method.Comments = ref.method.Comments && ref.comments
			return emitElements(dst, ref.method, held)
		}
	}
	return s.doc.emit(ctx, dst, &ref)
}

func emitElements(dst io.Writer, method c14n.Method, elements ...*etree.Element) error {
	for _, el := range elements {
		if el == nil {
			continue
		}
		form, err := c14n.Canonical(el, method)
		if err != nil {
			return err
		}
		if _, err := dst.Write(form); err != nil {
			return err
		}
	}
	return nil
}
