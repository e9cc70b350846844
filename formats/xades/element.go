package xades

import (
	"bytes"
	"crypto"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/internal/pki/digest"
)

// Namespaces.
const (
	dsSpace       = "http://www.w3.org/2000/09/xmldsig#"
	etsiSpaces    = "http://uri.etsi.org/01903/" // followed by a version
	xadesSpace    = etsiSpaces + "v1.3.2#"
	xades141Space = etsiSpaces + "v1.4.1#"
	asicSpace     = "http://uri.etsi.org/02918/v1.2.1#"
	ublSpaces     = "urn:oasis:names:specification:ubl:schema:xsd:" // followed by a schema's name
)

// spaces gives the namespace of each prefix that we write.
var spaces = map[string]string{
	"ds":       dsSpace,
	"xades":    xadesSpace,
	"xades141": xades141Space,
	"xf":       filter2URI,
	"ext":      ublSpaces + "CommonExtensionComponents-2",
	"sig":      ublSpaces + "CommonSignatureComponents-2",
	"sac":      ublSpaces + "SignatureAggregateComponents-2",
	"sbc":      ublSpaces + "SignatureBasicComponents-2",
	"cbc":      ublSpaces + "CommonBasicComponents-2",
}

// is reports whether a token has a name, given with one of our prefixes.
func is(t *c14n.Token, name string) bool {
	prefix, local, _ := strings.Cut(name, ":")
	return string(t.Local()) == local && t.Space == spaces[prefix]
}

// lookup returns the namespace of a prefix at an element.
func lookup(el *etree.Element, prefix string) string {
	for ; el != nil; el = el.Parent() {
		for _, a := range el.Attr {
			if a.Space == "xmlns" && a.Key == prefix || prefix == "" && a.Space == "" && a.Key == "xmlns" {
				return a.Value
			}
		}
	}
	return ""
}

// The readers below take nil for an element that is absent, so that paths can be chained.

// children returns the child elements with a local name. An empty space matches any namespace,
// which serves for XAdES with its several versions.
func children(el *etree.Element, space, local string) []*etree.Element {
	if el == nil {
		return nil
	}
	return slices.DeleteFunc(el.ChildElements(), func(c *etree.Element) bool {
		return c.Tag != local || space != "" && lookup(c, c.Space) != space
	})
}

// child follows a path of local names.
func child(el *etree.Element, space string, path ...string) *etree.Element {
	for _, local := range path {
		found := children(el, space, local)
		if len(found) == 0 {
			return nil
		}
		el = found[0]
	}
	return el
}

func attr(el *etree.Element, key string) string {
	if el != nil {
		for _, a := range el.Attr {
			if a.Space == "" && a.Key == key {
				return a.Value
			}
		}
	}
	return ""
}

// text joins all of an element's text, so that a comment, which is not signed, cannot cut it short.
func text(el *etree.Element) string {
	var all strings.Builder
	if el != nil {
		for _, c := range el.Child {
			if data, ok := c.(*etree.CharData); ok {
				all.WriteString(data.Data)
			}
		}
	}
	return strings.TrimSpace(all.String())
}

// decode returns an element's base64 content.
func decode(el *etree.Element) ([]byte, error) {
	data, err := base64.StdEncoding.DecodeString(strings.NewReplacer(" ", "", "\t", "").Replace(text(el)))
	if err != nil {
		return nil, damaged("its %s is not base64", el.Tag)
	}
	return data, nil
}

// add appends an element with attributes, given as keys and values, and declares its prefix if need be.
// Where XML-DSig's namespace is the default one, its elements get no prefix.
func add(parent *etree.Element, name string, attrs ...string) *etree.Element {
	el := parent.CreateElement(name)
	space := spaces[el.Space]
	if space == dsSpace && lookup(parent, "") == dsSpace {
		el.Space = ""
	}
	if lookup(parent, el.Space) != space {
		el.CreateAttr("xmlns:"+el.Space, space)
	}
	for pair := range slices.Chunk(attrs, 2) {
		el.CreateAttr(pair[0], pair[1])
	}
	return el
}

// addPath appends elements, each inside the one before, and returns the last.
func addPath(parent *etree.Element, names ...string) *etree.Element {
	for _, name := range names {
		parent = add(parent, name)
	}
	return parent
}

func setBase64(el *etree.Element, data []byte) { el.SetText(base64.StdEncoding.EncodeToString(data)) }

func addBase64(parent *etree.Element, name string, data []byte) { setBase64(add(parent, name), data) }

func addDigest(parent *etree.Element, hash crypto.Hash, sum []byte) {
	add(parent, "ds:DigestMethod", "Algorithm", digest.URI(hash))
	addBase64(parent, "ds:DigestValue", sum)
}

// markup serializes new elements so that reading them back changes no character.
func markup(elements ...etree.Token) []byte {
	b := bytes.NewBuffer(make([]byte, 0, 6<<10)) // holds a usual signature
	for _, el := range elements {
		el.WriteTo(b, &etree.WriteSettings{CanonicalText: true, CanonicalAttrVal: true})
	}
	return b.Bytes()
}

func damaged(format string, args ...any) error {
	return fault.New(fault.MalformedDocument, "the signature is damaged: %s", fmt.Sprintf(format, args...)).
		WithHint("ask the sender for the original")
}

func mismatch(format string, args ...any) error {
	return fault.New(fault.InvalidSignature, format, args...).
		WithHint("the document or its signature was changed; ask the sender for the original")
}

func unsupported(format string, args ...any) error {
	return fault.New(fault.UnsupportedDocument, "the signature uses %s, which is not supported", fmt.Sprintf(format, args...)).
		WithHint("ask the sender for a XAdES baseline signature")
}
