package xades

import (
	"crypto"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/fileset"
)

// reference is a ds:Reference. The transforms that real documents use all come down to one
// shape, which can be streamed: the document or one element, less some whole elements.
type reference struct {
	subset
	name     string // its own Id
	uri      string
	detached bool          // it names the payload
	file     *fileset.File // or this file of a container
	hash     crypto.Hash
	digest   []byte

	listed        bool // it is in a manifest, and not in SignedInfo
	toManifest    bool // it signs a manifest
	typedManifest bool // its Type says that it does

	method c14n.Method
	nodes  bool // the transforms end in a node set, not in bytes
	base64 bool // the subset's text is decoded, not canonicalized
	raw    bool // the payload's bytes are taken as they are
}

// subset is a part of a document. The zero value is all of it, without comments.
type subset struct {
	id       string // of the one element in the subset,
	index    int64  // or its number
	omit     []omission
	comments bool
}

// omission leaves out one element by its number, or else all that have a name.
type omission struct {
	index        int64
	space, local string
	anySpace     bool
	qualified    string // the name with its prefix, if that must match too
	depth        int    // where the elements must be, if not zero
}

// omitAll takes a name with one of our prefixes.
func omitAll(name string) omission {
	prefix, local, _ := strings.Cut(name, ":")
	return omission{space: spaces[prefix], local: local}
}

func (o *omission) matches(index int64, depth int, space string, qualified, local []byte) bool {
	if o.index != 0 {
		return o.index == index
	}
	return o.local == string(local) && (o.anySpace || o.space == space) &&
		(o.qualified == "" || o.qualified == string(qualified)) && (o.depth == 0 || o.depth == depth)
}

// matchesHeld is matches for an element in memory.
func (o *omission) matchesHeld(doc *document, el *etree.Element) bool {
	depth := 0
	for outer := el; outer != nil; outer = outer.Parent() {
		depth++
	}
	return o.matches(doc.index(el), depth, lookup(el, el.Space), []byte(el.FullTag()), []byte(el.Tag))
}

var xpointerID = regexp.MustCompile(`^xpointer\(id\(['"]([^'"]+)['"]\)\)$`)

func (s *signature) readReference(el *etree.Element) (*reference, error) {
	ref := &reference{name: attr(el, "Id"), uri: attr(el, "URI"), nodes: true, typedManifest: attr(el, "Type") == dsSpace+"Manifest"}
	var err error
	ref.hash, ref.digest, err = readDigest(el)
	if err != nil {
		return nil, err
	}
	fragment, internal := strings.CutPrefix(ref.uri, "#")
	if unescaped, err := url.PathUnescape(fragment); err == nil {
		fragment = unescaped
	}
	switch match := xpointerID.FindStringSubmatch(fragment); {
	case !internal:
		ref.detached = ref.uri != "" || el.SelectAttr("URI") == nil
		ref.comments = ref.detached
		ref.raw = ref.detached
		if ref.detached && s.doc.files != nil {
			ref.file = s.doc.files.Find(ref.uri)
		}
	case fragment == "xpointer(/)":
		ref.comments = true
	case match != nil:
		ref.id = match[1]
		ref.comments = true
	case fragment == "" || strings.Contains(fragment, "("):
		return nil, unsupported("the reference %.100q", ref.uri)
	default:
		ref.id = fragment
	}
	return ref, s.readTransforms(ref, children(child(el, dsSpace, "Transforms"), dsSpace, "Transform"))
}

// readTransforms folds transforms into a reference. Leaving elements out gives the same bytes
// before canonicalization as after it, which is the order that Spanish signers write.
func (s *signature) readTransforms(ref *reference, transforms []*etree.Element) error {
	canonicalized := false
	for _, el := range transforms {
		algorithm := attr(el, "Algorithm")
		if ref.base64 {
			return unsupported("a transform after base64 decoding")
		}
		ref.nodes, ref.raw = true, false
		switch algorithm {
		case envelopedURI:
			ref.omit = append(ref.omit, omission{index: s.doc.index(s.el)})
		case xpathURI, filter2URI:
			for _, xpath := range children(el, "", "XPath") {
				if err := s.applyXPath(ref, xpath, algorithm == filter2URI); err != nil {
					return err
				}
			}
		case base64URI:
			ref.base64, ref.nodes = true, false
		default:
			method, err := readMethod(el)
			if err != nil {
				return err
			}
			if canonicalized && method.Form != ref.method.Form {
				return unsupported("two kinds of canonicalization in one reference")
			}
			ref.method = method
			ref.nodes = false
			ref.comments = ref.comments && method.Comments
			canonicalized = true
		}
	}
	switch {
	case len(ref.omit) > maxReferences:
		return unsupported("more than %d filters in one reference", maxReferences)
	case ref.detached && (ref.base64 || len(ref.omit) > 0 || ref.id != ""):
		return unsupported("a filter on a detached document")
	case ref.base64 && canonicalized:
		return unsupported("base64 decoding of a canonical form")
	}
	ref.method.Comments = ref.method.Comments && !ref.nodes
	return nil
}

func isID(local string) bool { return local == "Id" || local == "ID" || local == "id" }

func hasID(el *etree.Element, id string) bool {
	return el != nil && slices.ContainsFunc(el.Attr, func(a etree.Attr) bool { return a.Space != "xmlns" && isID(a.Key) && a.Value == id })
}

func tokenHasID(t *c14n.Token, id string) bool {
	for i := range t.Attrs {
		if a := &t.Attrs[i]; string(a.Value) == id && isID(string(a.Local())) {
			return true
		}
	}
	return false
}

// covers reports whether changing an element would break the signature.
func (s *signature) covers(el *etree.Element) bool {
	return slices.ContainsFunc(s.references, func(ref *reference) bool {
		inside := ref.id == "" && !ref.detached
		for el := el; el != nil; el = el.Parent() {
			if slices.ContainsFunc(ref.omit, func(o omission) bool { return o.matchesHeld(s.doc, el) }) {
				return false
			}
			inside = inside || ref.id != "" && hasID(el, ref.id)
		}
		return inside
	})
}
