package xades

import (
	"crypto"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/formats/internal/c14n"
)

// reference is a ds:Reference. The transforms that real documents use all come down to one
// shape, which can be streamed: the document or one element, less some whole elements.
type reference struct {
	subset
	uri      string
	detached bool // it names the payload
	hash     crypto.Hash
	digest   []byte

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
}

// omitAll takes a name with one of our prefixes.
func omitAll(name string) omission {
	prefix, local, _ := strings.Cut(name, ":")
	return omission{space: spaces[prefix], local: local}
}

func (o *omission) matches(index int64, space string, local []byte) bool {
	if o.index != 0 {
		return o.index == index
	}
	return o.local == string(local) && o.space == space
}

var xpointerID = regexp.MustCompile(`^xpointer\(id\(['"]([^'"]+)['"]\)\)$`)

func (s *signature) readReference(el *etree.Element) (*reference, error) {
	ref := &reference{uri: attr(el, "URI"), nodes: true}
	var err error
	if ref.hash, ref.digest, err = readDigest(el); err != nil {
		return nil, err
	}
	if attr(el, "Type") == dsSpace+"Manifest" {
		return nil, unsupported("a Manifest")
	}
	fragment, internal := strings.CutPrefix(ref.uri, "#")
	if unescaped, err := url.PathUnescape(fragment); err == nil {
		fragment = unescaped
	}
	switch match := xpointerID.FindStringSubmatch(fragment); {
	case !internal:
		ref.detached = ref.uri != "" || el.SelectAttr("URI") == nil
		ref.comments, ref.raw = ref.detached, ref.detached
	case fragment == "xpointer(/)":
		ref.comments = true
	case match != nil:
		ref.id, ref.comments = match[1], true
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
				omit, err := s.readXPath(xpath, algorithm == filter2URI)
				if err != nil {
					return err
				}
				ref.omit = append(ref.omit, omit)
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
			ref.method, ref.nodes, ref.comments, canonicalized = method, false, ref.comments && method.Comments, true
		}
	}
	switch {
	case len(ref.omit) > maxReferences:
		return unsupported("more than %d filters in one reference", maxReferences)
	case ref.detached && (ref.base64 || len(ref.omit) > 0):
		return unsupported("a filter on a detached document")
	case ref.base64 && canonicalized:
		return unsupported("base64 decoding of a canonical form")
	}
	ref.method.Comments = ref.method.Comments && !ref.nodes
	return nil
}

var qualifiedName = regexp.MustCompile(`[\pL_][\pL\d_.-]*:[\pL_][\pL\d_.-]*`)

// readXPath recognizes an expression by its shape. None is ever evaluated.
func (s *signature) readXPath(el *etree.Element, filter2 bool) (omission, error) {
	shape := strings.Join(strings.Fields(text(el)), "")
	name := qualifiedName.FindString(shape)
	prefix, local, _ := strings.Cut(name, ":")
	space := lookup(el, prefix)
	shape = strings.ReplaceAll(shape, name, "N")
	if filter2 {
		shape = attr(el, "Filter") + " " + shape
	}
	if name != "" && space != "" {
		switch shape {
		case "not(ancestor-or-self::N)", "subtract /descendant::N", "subtract //N":
			return omission{space: space, local: local}, nil
		case "count(ancestor-or-self::N|here()/ancestor::N[1])>count(ancestor-or-self::N)", "subtract here()/ancestor::N[1]":
			for outer := el.Parent(); outer != nil; outer = outer.Parent() {
				if outer.Tag == local && lookup(outer, outer.Space) == space {
					return omission{index: s.doc.index(outer)}, nil
				}
			}
			return omission{}, mismatch("the signature is no longer inside the %s in which it was made", local)
		}
	}
	return omission{}, unsupported("the XPath expression %.200q", text(el))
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
			space := lookup(el, el.Space)
			if slices.ContainsFunc(ref.omit, func(o omission) bool { return o.matches(s.doc.index(el), space, []byte(el.Tag)) }) {
				return false
			}
			inside = inside || ref.id != "" && hasID(el, ref.id)
		}
		return inside
	})
}
