package xades

import (
	"bytes"
	"context"
	"slices"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
)

// A ds:Manifest is a signed list of further references (XML-DSig §5.1). The standard leaves
// checking them to the application. Here they must hold like any other, with one difference: a
// manifest may list many outside files, and the caller gives only the one that it asks about.

// manifests returns the Manifest elements in the signature's Objects.
func (s *signature) manifests() (found []*etree.Element) {
	for _, object := range children(s.el, dsSpace, "Object") {
		found = append(found, children(object, dsSpace, "Manifest")...)
	}
	return found
}

// signsManifest reports whether a reference is to the whole of a manifest, or of its Object.
func (ref *reference) signsManifest(manifest *etree.Element) bool {
	return ref.isAll(manifest) || ref.isAll(manifest.Parent())
}

// withListed adds to a signature's references those in the manifests that they sign, and so on.
func (s *signature) withListed(references []*reference) ([]*reference, error) {
	all := s.manifests()
	unread := slices.Clone(all)
	for i := 0; i < len(references); i++ {
		ref := references[i]
		if ref.typedManifest && !slices.ContainsFunc(all, ref.signsManifest) {
			return nil, unsupported("a Manifest outside the signature")
		}
		for slices.ContainsFunc(unread, ref.signsManifest) {
			next := slices.IndexFunc(unread, ref.signsManifest)
			listed, err := s.readReferences(unread[next])
			if err != nil {
				return nil, err
			}
			for _, entry := range listed {
				entry.listed = true
			}
			ref.toManifest = true
			references = append(references, listed...)
			unread = slices.Delete(unread, next, next+1)
		}
	}
	return references, nil
}

// isOutsideEntry reports whether a reference is a manifest's entry for a file that may not be at hand.
func (s *signature) isOutsideEntry(ref *reference) bool {
	return ref.listed && ref.detached && s.doc.files == nil
}

func (s *signature) outsideEntries() []*reference {
	return slices.DeleteFunc(slices.Clone(s.references), func(ref *reference) bool { return !s.isOutsideEntry(ref) })
}

// namesPayload reports whether SignedInfo itself refers to a detached document.
func (s *signature) namesPayload() bool {
	return slices.ContainsFunc(s.direct(), func(ref *reference) bool { return ref.detached })
}

// checkPayloadIsListed demands that the payload is one of the outside files in the manifests.
func (s *signature) checkPayloadIsListed(ctx context.Context) error {
	entries := s.outsideEntries()
	if len(entries) == 0 || s.namesPayload() {
		return nil
	}
	for _, ref := range entries {
		sum, err := s.doc.digestDetached(ctx, ref)
		if fault.CodeOf(err) == fault.MalformedDocument {
			continue // the entry is for an XML file, and the payload is none
		}
		if err != nil || bytes.Equal(sum, ref.digest) {
			return err
		}
	}
	return mismatch("the document is none of those that the signature's manifest lists")
}
