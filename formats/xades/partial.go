package xades

import (
	"slices"
	"strings"

	"github.com/signmill/signmill/formats/internal/c14n"
)

// partial describes a kind of document in which only one element is signed. What may stand
// around that element is listed exactly, so that nothing can pose as the signed content.
type partial struct {
	space, root string
	signed      string   // the path of the signed element
	outline     []string // the paths of all elements outside it, and its own, in order; each may occur once
	texts       []string // those of them that hold text
	leftOut     string   // the unsigned parts, in words
}

// sifen is Paraguay's electronic document. Its QR code is made from the signed element's digest.
var sifen = &partial{
	space:   sifenSpace,
	root:    "rDE",
	signed:  "/rDE/DE",
	outline: []string{"/rDE", "/rDE/dVerFor", "/rDE/DE", "/rDE/gCamFuFD", "/rDE/gCamFuFD/dCarQR", "/rDE/gCamFuFD/dInfAdic"},
	texts:   []string{"/rDE/dVerFor", "/rDE/gCamFuFD/dCarQR", "/rDE/gCamFuFD/dInfAdic"},
	leftOut: "the format's version (dVerFor) or the QR block (gCamFuFD) beside it",
}

// partialFor returns the kind of document that has this root, or nil.
func partialFor(space, root string) *partial {
	if space == sifen.space && root == sifen.root {
		return sifen
	}
	return nil
}

// partial returns the kind of the document, if the signature is a child of its root and signs
// one element inside it.
func (s *signature) partial() *partial {
	root := s.el.Parent()
	data := s.data()
	if root == nil || root.Parent() != nil || len(data) != 1 || data[0].id == "" || hasID(root, data[0].id) {
		return nil
	}
	return partialFor(lookup(root, root.Space), root.Tag)
}

// outline follows a document's tokens through a partial.
type outline struct {
	*partial
	path   string // of the innermost open element that is in the outline
	depth  int    // of that element
	passed int    // how many entries of the outline are behind us
}

// allows takes the next token, and reports whether the outline has it in this place.
func (o *outline) allows(t *c14n.Token, signed bool) bool {
	switch {
	case t.Kind == c14n.Text:
		return !signed && t.Depth == o.depth && slices.Contains(o.texts, o.path)
	case t.Kind == c14n.End && t.Depth == o.depth:
		o.path = o.path[:strings.LastIndex(o.path, "/")]
		o.depth--
		return true
	case t.Kind != c14n.Start || t.Depth != o.depth+1:
		return false
	case t.Is(dsSpace, "Signature"):
		return t.Depth == 2 && o.passed > 0 && o.outline[o.passed-1] == o.signed
	}
	path := o.path + "/" + string(t.Local())
	next := slices.Index(o.outline[o.passed:], path)
	if next < 0 || t.Space != o.space || signed != (path == o.signed) || !signed && hasOwnAttributes(t) {
		return false
	}
	o.passed += next + 1
	o.path = path
	o.depth++
	return true
}

// hasOwnAttributes reports whether a start tag has any attribute but the hint to its schema.
func hasOwnAttributes(t *c14n.Token) bool {
	return slices.ContainsFunc(t.Attrs, func(a c14n.Attr) bool {
		return !a.Is("http://www.w3.org/2001/XMLSchema-instance", "schemaLocation")
	})
}
