package xades

import (
	"regexp"
	"strings"

	"github.com/beevik/etree"
)

// No XPath expression is ever evaluated. The parts that vary are cut out of it, and what is left,
// its shape, is compared with those that signers are known to write.
var (
	idTest        = regexp.MustCompile(`\[@(?:Id|ID|id)=['"]([^'"]+)['"]\]|^id\(['"]([^'"]+)['"]\)$`)
	nameTest      = regexp.MustCompile(`\*\[(local-)?name\(\)=['"]([\pL\d_.:-]+)['"]\]`)
	qualifiedName = regexp.MustCompile(`[\pL_][\pL\d_.-]*:[\pL_][\pL\d_.-]*`)
)

// expression is an XPath expression, taken apart.
type expression struct {
	shape string   // with N for the test of a name, I for that of an id, and a Filter 2 operation first
	name  omission // the elements that N matches
	id    string
}

func readExpression(el *etree.Element, filter2 bool) expression {
	e := expression{shape: strings.Join(strings.Fields(text(el)), "")}
	if match := idTest.FindStringSubmatch(e.shape); match != nil {
		e.id = match[1] + match[2]
		e.shape = strings.Replace(e.shape, match[0], "I", 1)
	}
	byFunction := nameTest.FindStringSubmatch(e.shape)
	name := qualifiedName.FindString(strings.Replace(e.shape, "I", " ", min(len(e.id), 1)))
	prefix, local, _ := strings.Cut(name, ":")
	switch {
	case byFunction != nil && byFunction[1] != "":
		e.name = omission{local: byFunction[2], anySpace: true}
		e.shape = strings.ReplaceAll(e.shape, byFunction[0], "N")
	case byFunction != nil:
		e.name = omission{qualified: byFunction[2], local: byFunction[2][strings.Index(byFunction[2], ":")+1:], anySpace: true}
		e.shape = strings.ReplaceAll(e.shape, byFunction[0], "N")
	case name != "" && lookup(el, prefix) != "":
		e.name = omission{space: lookup(el, prefix), local: local}
		e.shape = strings.ReplaceAll(e.shape, name, "N")
	}
	if filter2 {
		e.shape = attr(el, "Filter") + " " + e.shape
	}
	return e
}

// applyXPath narrows a reference as an XPath element says.
func (s *signature) applyXPath(ref *reference, el *etree.Element, filter2 bool) error {
	e := readExpression(el, filter2)
	named := e.name.local != ""
	switch e.shape {
	case "not(ancestor-or-self::N)", "subtract /descendant::N", "subtract //N":
		if named {
			ref.omit = append(ref.omit, e.name)
			return nil
		}
	case "subtract /*/N":
		if named {
			e.name.depth = 2
			ref.omit = append(ref.omit, e.name)
			return nil
		}
	case "count(ancestor-or-self::N|here()/ancestor::N[1])>count(ancestor-or-self::N)", "subtract here()/ancestor::N[1]":
		if named {
			return s.omitNearest(ref, el, e.name)
		}
	case "ancestor-or-self::*I", "ancestor-or-self::NI", "intersect I", "intersect //*I", "intersect //NI", "intersect /descendant::*I":
		// The digest covers the element's name, so that need not be tested.
		if e.id != "" && ref.id == "" {
			ref.id = e.id
			return nil
		}
	case "not(ancestor-or-self::*I)", "not(ancestor-or-self::NI)", "subtract I", "subtract //*I", "subtract //NI", "subtract /descendant::NI":
		for _, other := range s.doc.signatures {
			if e.id != "" && hasID(other.el, e.id) {
				ref.omit = append(ref.omit, omission{index: s.doc.index(other.el)})
				return nil
			}
		}
	}
	return unsupported("the XPath expression %.200q", text(el))
}

// omitNearest leaves out the nearest element around el that has a name.
func (s *signature) omitNearest(ref *reference, el *etree.Element, name omission) error {
	for outer := el.Parent(); outer != nil; outer = outer.Parent() {
		if name.matchesHeld(s.doc, outer) {
			ref.omit = append(ref.omit, omission{index: s.doc.index(outer)})
			return nil
		}
	}
	return mismatch("the signature is no longer inside the %s in which it was made", name.local)
}
