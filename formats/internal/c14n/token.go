// Package c14n reads XML as a stream of tokens and writes its canonical forms.
//
// Start with [Each], and hand its tokens to a [Writer]. Memory does not grow with the
// document. The reader checks that the document is well-formed, refuses a DOCTYPE, and so never
// fetches or expands anything.
//
// It is our own because encoding/xml, on which the Go canonicalizers build, cannot tell a
// literal newline in an attribute from a character reference, and gives no offsets in the
// source's own encoding.
package c14n

import (
	"bytes"
	"strings"
)

const xmlSpace = "http://www.w3.org/XML/1998/namespace"

// Kind is the type of a token.
type Kind uint8

// The kinds of token. One run of text may come as several tokens.
const (
	Start Kind = iota + 1
	End
	Text
	Comment
	Instruction
)

// Token is a piece of a document, in UTF-8, with references and line ends resolved.
// It and its slices are valid until the next token is read.
type Token struct {
	Kind     Kind
	Name               // of an element, or an instruction's target
	Attrs    []Attr    // of a Start, in canonical order, without namespace declarations
	Bindings []Binding // the namespaces that a Start declares
	Data     []byte    // of a Text, Comment or Instruction
	Depth    int       // 1 for the root's tags and the text directly in it
	Index    int64     // of a Start among all elements, from 1
	Empty    bool      // the element is written as <a/>
}

// Name is a qualified name with the namespace that its prefix stands for.
type Name struct {
	Qualified []byte
	Space     string
	local     int // where the local part begins
}

// Prefix returns the part before the colon, if there is one.
func (n *Name) Prefix() []byte { return n.Qualified[:max(n.local-1, 0)] }

// Local returns the name without its prefix.
func (n *Name) Local() []byte { return n.Qualified[n.local:] }

// Is reports whether the name has this namespace and local part.
func (n *Name) Is(space, local string) bool { return string(n.Local()) == local && n.Space == space }

// Attr is an attribute with its normalized value.
type Attr struct {
	Name
	Value []byte
}

func compareAttrs(a, b Attr) int {
	if order := strings.Compare(a.Space, b.Space); order != 0 {
		return order
	}
	return bytes.Compare(a.Local(), b.Local())
}

// Binding declares a namespace. The default namespace has an empty prefix.
type Binding struct{ Prefix, URI string }

// scope holds the bindings in force, outermost first.
type scope []Binding

// lookup returns the namespace of a prefix, or "" if it has none.
func (s scope) lookup(prefix []byte) string {
	for i := len(s) - 1; i >= 0; i-- {
		if s[i].Prefix == string(prefix) {
			return s[i].URI
		}
	}
	if string(prefix) == "xml" {
		return xmlSpace
	}
	return ""
}

// Blank reports whether text is all XML white space.
func Blank(text []byte) bool { return skipSpace(text, 0) == len(text) }

// Classes of bytes, which may be combined.
const (
	space     = 1 << iota
	nameByte  // may be part of a name; bytes past ASCII are checked as characters later
	nameCheck // makes a name need a closer look
	textStop  // needs work in text, to read or to write
	valueStop // needs work in an attribute value, to read or to write
)

var classes = func() (table [256]uint8) {
	for class, members := range map[uint8]string{
		space:     " \t\r\n",
		nameByte:  "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-.:",
		nameCheck: ":",
		textStop:  "<>&\r",
		valueStop: "<&\"\t\r\n",
	} {
		for _, c := range []byte(members) {
			table[c] |= class
		}
	}
	for c := 0x80; c < len(table); c++ {
		table[c] = nameByte | nameCheck
	}
	return table
}()

func skipSpace(b []byte, i int) int {
	for i < len(b) && classes[b[i]]&space != 0 {
		i++
	}
	return i
}

// find returns the index of the first byte of a class, or len(b).
func find(b []byte, class uint8) int {
	for i, c := range b {
		if classes[c]&class != 0 {
			return i
		}
	}
	return len(b)
}
