package ber

import (
	"bytes"
	"slices"
)

// Normalize returns an element in DER, as far as that is possible without knowing its type:
// lengths, booleans and numbers are made minimal, and the unused bits of a bit string are cleared.
// Sets keep their order. It is for handing a value to a strict parser, never for checking a signature.
func Normalize(e Element) []byte { return normalize(e, false, 0) }

// Canonical is [Normalize] that also sorts each SET, as a library does that decodes a value and
// encodes it again. It returns raw itself if that is not one well-formed element.
func Canonical(raw []byte) []byte {
	r := NewReader(raw)
	der := normalize(r.Any(), true, 0)
	r.End()
	if r.Err() != nil {
		return raw
	}
	return der
}

func normalize(e Element, sortSets bool, depth int) []byte {
	switch {
	case depth == MaxDepth:
		e.Fail(ErrDeep)
		return nil
	case e.Tag == OctetString|Constructed:
		return Octets(e.Octets())
	case e.Tag&Constructed != 0:
		var children [][]byte
		for child := range e.All {
			children = append(children, normalize(child, sortSets, depth+1))
		}
		if sortSets && e.Tag == Set {
			slices.SortFunc(children, bytes.Compare)
		}
		return Encode(e.Tag, children...)
	case e.Tag == Boolean && slices.ContainsFunc(e.Body, func(b byte) bool { return b != 0 }):
		return Encode(Boolean, []byte{0xFF})
	case e.Tag == Integer:
		return BigInt(e.BigInt())
	case e.Tag == BitString && len(e.Body) > 1 && e.Body[0] < 8:
		body := slices.Clone(e.Body)
		body[len(body)-1] &= 0xFF << body[0]
		return Encode(BitString, body)
	}
	return Encode(e.Tag, e.Body)
}
