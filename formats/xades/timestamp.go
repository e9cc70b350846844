package xades

import (
	"context"
	"crypto"
	"crypto/x509"
	"io"
	"slices"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/internal/pki/cms"
)

func isArchive(el *etree.Element) bool { return el.Tag == "ArchiveTimeStamp" }

func (s *signature) isArchived() bool { return slices.ContainsFunc(s.unsigned(), isArchive) }

// timestamps returns the signature and archive timestamps. Those over references to validation
// data, which baseline signatures do without, prove nothing more and are passed over.
func (s *signature) timestamps(known []*x509.Certificate) ([]formats.Timestamp, error) {
	var stamps []formats.Timestamp
	revocation := false
	properties := s.unsigned()
	for i, el := range properties {
		revocation = revocation || el.Tag == "RevocationValues" || child(el, "", "RevocationValues") != nil
		if el.Tag != "SignatureTimeStamp" && !isArchive(el) {
			continue
		}
		for _, encoded := range children(el, "", "EncapsulatedTimeStamp") {
			if len(stamps) == maxTimestamps {
				return nil, fault.New(fault.TooLarge, "the signature has more than %d timestamps", maxTimestamps)
			}
			token, _ := decode(encoded) // what is not base64 is no token either
			stamp := cms.Timestamp(token, s.imprint(el, properties[:i]), known...)
			stamp.Name, stamp.Covers = attr(el, "Id"), "the signature value"
			if isArchive(el) {
				stamp.Covers, stamp.Archival = "the signed content, the signature and all that was added to it before", revocation
			}
			stamps = append(stamps, stamp)
		}
	}
	return stamps, nil
}

// imprint digests what a timestamp property must cover, given the properties before it.
func (s *signature) imprint(stamp *etree.Element, before []*etree.Element) cms.Digester {
	return func(ctx context.Context, hash crypto.Hash) ([]byte, error) {
		method, err := readMethod(child(stamp, dsSpace, "CanonicalizationMethod"))
		if err != nil {
			return nil, err
		}
		h := hash.New()
		if isArchive(stamp) {
			err = s.emitArchive(ctx, h, s.references, before, method, lookup(stamp, stamp.Space) != xades141Space)
		} else {
			err = emitElements(h, method, s.value)
		}
		return h.Sum(nil), err
	}
}

// emitArchive writes what an archive timestamp covers (ETSI EN 319 132-1 §5.5.2.2). The older
// kind, from before XAdES 1.4.1, leaves out the Objects that a reference has already given.
func (s *signature) emitArchive(ctx context.Context, dst io.Writer, references []*reference, before []*etree.Element, method c14n.Method, older bool) error {
	for _, ref := range references {
		if err := s.emitReference(ctx, dst, *ref, method); err != nil {
			return err
		}
	}
	if err := emitElements(dst, method, slices.Concat([]*etree.Element{s.signedInfo, s.value, s.keyInfo}, before)...); err != nil {
		return err
	}
	for _, object := range children(s.el, dsSpace, "Object") {
		if object == s.qualifying.Parent() || older && slices.ContainsFunc(s.references, func(ref *reference) bool { return ref.isAll(object) }) {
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
