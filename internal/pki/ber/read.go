// Package ber reads BER and writes DER, keeping the exact bytes of every element.
//
// Start with [NewReader] and [Encode]. The package exists because encoding/asn1 and cryptobyte
// refuse the indefinite lengths and chunked strings that many signers write, and converting to
// DER first would change the bytes that were signed.
package ber

import (
	"crypto/x509"
	"errors"
	"fmt"
	"math"
	"math/big"
	"time"
)

// The identifier octets in use. A context-specific tag is Context or Primitive plus its number.
const (
	Boolean         = 0x01
	Integer         = 0x02
	BitString       = 0x03
	OctetString     = 0x04
	Null            = 0x05
	ObjectID        = 0x06
	Enumerated      = 0x0a
	UTF8String      = 0x0c
	IA5String       = 0x16
	UTCTime         = 0x17
	GeneralizedTime = 0x18
	Sequence        = 0x30
	Set             = 0x31
	Constructed     = 0x20
	Primitive       = 0x80
	Context         = Primitive | Constructed
)

const (
	// MaxDepth bounds the nesting of indefinite lengths and of chunked strings.
	MaxDepth = 32
	// MaxHeader is the most bytes that a tag and length can take.
	MaxHeader = 10
	// Indefinite is the length of an element that ends with two zero bytes.
	Indefinite = -1
)

// The ways in which any element can be damaged.
var (
	ErrShort = errors.New("it ends in the middle of an element")
	ErrDeep  = fmt.Errorf("it nests more than %d levels deep", MaxDepth)
)

// Header decodes the tag and length at the start of data, and says how many bytes they take.
func Header(data []byte) (tag byte, length int64, size int, err error) {
	if len(data) < 2 {
		return 0, 0, 0, ErrShort
	}
	tag = data[0]
	count := int(data[1] & 0x7f) // the length itself, or in the long form how many bytes hold it
	switch {
	case tag&0x1f == 0x1f:
		return 0, 0, 0, errors.New("it has a tag number above 30")
	case data[1] < 0x80:
		return tag, int64(count), 2, nil
	case count == 0 && tag&Constructed != 0:
		return tag, Indefinite, 2, nil
	case count == 0 || count > MaxHeader-2:
		return 0, 0, 0, errors.New("it has an invalid length")
	case len(data) < 2+count:
		return 0, 0, 0, ErrShort
	}
	for _, b := range data[2 : 2+count] {
		if length > math.MaxInt64>>10 {
			return 0, 0, 0, ErrShort
		}
		length = length<<8 | int64(b)
	}
	return tag, length, 2 + count, nil
}

// measure returns where the body of the first element starts and ends, and where the element ends.
func measure(data []byte) (start, stop, end int, err error) {
	open := 0 // elements of indefinite length whose end is still to come
	for {
		tag, length, size, err := Header(data[end:])
		if err != nil {
			return 0, 0, 0, err
		}
		if end == 0 {
			start = size
		}
		end += size
		switch {
		case length == Indefinite:
			open++
			if open > MaxDepth {
				return 0, 0, 0, ErrDeep
			}
		case length > int64(len(data)-end):
			return 0, 0, 0, ErrShort
		case open == 0:
			return start, end + int(length), end + int(length), nil
		case tag == 0 && length == 0:
			open--
			if open == 0 {
				return start, end - size, end, nil
			}
		default:
			end += int(length)
		}
	}
}

// Reader yields the elements of a run of bytes in turn. The first failure sticks, in the reader
// and in all that came from it, and later reads return zero values: check Err once, at the end.
type Reader struct {
	data []byte
	err  *error
}

// NewReader returns a reader of data, which it does not copy.
func NewReader(data []byte) *Reader { return &Reader{data, new(error)} }

// Err returns the first failure.
func (r *Reader) Err() error { return *r.err }

// More reports whether an element is left and nothing has failed.
func (r *Reader) More() bool { return len(r.data) > 0 && *r.err == nil }

// Rest returns the bytes not yet read.
func (r *Reader) Rest() []byte { return r.data }

// End fails if anything is left.
func (r *Reader) End() {
	if r.More() {
		*r.err = errors.New("it has more elements than its type allows")
	}
}

// Any returns the next element.
func (r *Reader) Any() Element {
	e := Element{err: r.err}
	if *r.err != nil {
		return e
	}
	start, stop, end, err := measure(r.data)
	if err != nil {
		*r.err = err
		return e
	}
	e.Tag, e.Raw, e.Body = r.data[0], r.data[:end:end], r.data[start:stop:stop]
	r.data = r.data[end:]
	return e
}

// Next returns the next element, which must have this tag.
func (r *Reader) Next(tag byte) Element {
	e := r.Any()
	if !e.is(tag) {
		return Element{err: r.err}
	}
	return e
}

// Optional returns the next element if it has this tag, and otherwise an absent one.
func (r *Reader) Optional(tag byte) Element {
	if r.More() && r.data[0] == tag {
		return r.Any()
	}
	return Element{err: r.err}
}

// Enter returns a reader of the next element's children.
func (r *Reader) Enter(tag byte) *Reader { return r.Next(tag).Children() }

// Element is one value, as it was encoded.
type Element struct {
	Tag  byte
	Raw  []byte // tag, length and body; nil if the element is absent
	Body []byte

	err *error
}

// Present reports whether the element was there.
func (e Element) Present() bool { return e.Raw != nil }

// Children returns a reader of the element's body. An absent element has no children.
func (e Element) Children() *Reader { return &Reader{e.Body, e.err} }

// All yields each child, as a range function.
func (e Element) All(yield func(Element) bool) {
	for r := e.Children(); r.More(); {
		if child := r.Any(); !child.Present() || !yield(child) {
			return
		}
	}
}

// Err returns the first failure of the reader that the element came from.
func (e Element) Err() error { return *e.err }

// Fail records that the element's value is not acceptable.
func (e Element) Fail(err error) {
	if *e.err == nil {
		*e.err = err
	}
}

func (e Element) is(tag byte) bool {
	if e.Tag != tag {
		e.Fail(fmt.Errorf("it has tag 0x%02x where 0x%02x belongs", e.Tag, tag))
	}
	return e.Tag == tag
}

// OID returns an object identifier in dotted form.
func (e Element) OID() string {
	var oid x509.OID
	if !e.is(ObjectID) || len(e.Body) > 128 || oid.UnmarshalBinary(e.Body) != nil {
		e.Fail(errors.New("it has an invalid object identifier"))
		return ""
	}
	return oid.String()
}

// BigInt returns the body as a two's-complement number, whatever the tag.
func (e Element) BigInt() *big.Int {
	n := new(big.Int).SetBytes(e.Body)
	if len(e.Body) == 0 {
		e.Fail(errors.New("it has an empty number"))
	} else if e.Body[0]&0x80 != 0 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(e.Body))))
	}
	return n
}

// Int is BigInt for versions, counts and statuses.
func (e Element) Int() int {
	n := e.BigInt()
	if n.Sign() < 0 || n.BitLen() > 31 {
		e.Fail(errors.New("it has a number that is out of range"))
		return 0
	}
	return int(n.Int64())
}

// Octets returns an octet string, joining its chunks if it has any.
func (e Element) Octets() []byte {
	if e.Tag == OctetString {
		return e.Body
	}
	return e.appendChunks([]byte{}, 0)
}

func (e Element) appendChunks(joined []byte, depth int) []byte {
	switch {
	case e.Tag == OctetString:
		return append(joined, e.Body...)
	case depth == MaxDepth:
		e.Fail(ErrDeep)
	case e.is(OctetString | Constructed):
		for chunk := range e.All {
			joined = chunk.appendChunks(joined, depth+1)
		}
	}
	return joined
}

// Bits returns a bit string that is a whole number of bytes.
func (e Element) Bits() []byte {
	if !e.is(BitString) || len(e.Body) == 0 || e.Body[0] != 0 {
		e.Fail(errors.New("it has an invalid bit string"))
		return nil
	}
	return e.Body[1:]
}

// Time returns a UTCTime or GeneralizedTime, with any fraction of a second, in UTC.
func (e Element) Time() time.Time {
	text := string(e.Body)
	switch {
	case e.Tag != UTCTime:
		e.is(GeneralizedTime)
	case text >= "50": // RFC 5280 §4.1.2.5.1
		text = "19" + text
	default:
		text = "20" + text
	}
	for _, layout := range []string{"20060102150405Z0700", "200601021504Z0700"} {
		if t, err := time.Parse(layout, text); err == nil {
			return t.UTC()
		}
	}
	e.Fail(errors.New("it has an invalid time"))
	return time.Time{}
}
