package ber

import (
	"bytes"
	"crypto/x509"
	"math/big"
	"math/bits"
	"slices"
	"strconv"
	"strings"
	"time"
)

// AppendHeader appends a tag and a definite length.
func AppendHeader(dst []byte, tag byte, length int64) []byte {
	if length < 0x80 {
		return append(dst, tag, byte(length))
	}
	count := (bits.Len64(uint64(length)) + 7) / 8
	dst = append(dst, tag, 0x80|byte(count))
	for count--; count >= 0; count-- {
		dst = append(dst, byte(length>>(8*count)))
	}
	return dst
}

// Encode returns the element whose body is the parts, joined.
func Encode(tag byte, parts ...[]byte) []byte {
	length := 0
	for _, part := range parts {
		length += len(part)
	}
	der := AppendHeader(make([]byte, 0, MaxHeader+length), tag, int64(length))
	for _, part := range parts {
		der = append(der, part...)
	}
	return der
}

// Seq returns a SEQUENCE. A nil part is an optional field left out.
func Seq(parts ...[]byte) []byte { return Encode(Sequence, parts...) }

// SetOf returns a set in DER order without repeats, or nil if it has no members.
func SetOf(tag byte, members ...[]byte) []byte {
	if len(members) == 0 {
		return nil
	}
	sorted := slices.SortedFunc(slices.Values(members), bytes.Compare)
	return Encode(tag, slices.CompactFunc(sorted, bytes.Equal)...)
}

// OID encodes an object identifier. It panics unless dotted is one.
func OID(dotted string) []byte {
	if body, ok := smallOID(dotted); ok {
		return Encode(ObjectID, body)
	}
	oid, err := x509.ParseOID(dotted)
	if err != nil {
		panic("ber: " + dotted + " is not an object identifier")
	}
	body, _ := oid.MarshalBinary() // cannot fail
	return Encode(ObjectID, body)
}

// smallOID encodes the usual identifier without big numbers, which take x509 twenty times as long.
func smallOID(dotted string) (body []byte, ok bool) {
	body = make([]byte, 0, len(dotted))
	var first uint64
	i := 0
	for arc := range strings.SplitSeq(dotted, ".") {
		n, err := strconv.ParseUint(arc, 10, 32)
		i++
		switch {
		case err != nil, i == 1 && n > 2, i == 2 && n >= 40:
			return nil, false
		case i == 1:
			first = n
			continue
		case i == 2: // the first two arcs share one number (X.690 §8.19.4)
			n += 40 * first
		}
		for shift := (bits.Len64(n) - 1) / 7 * 7; shift > 0; shift -= 7 {
			body = append(body, 0x80|byte(n>>shift))
		}
		body = append(body, byte(n)&0x7f)
	}
	return body, i > 1
}

// Int encodes a small number.
func Int(n int) []byte { return BigInt(big.NewInt(int64(n))) }

// BigInt encodes a number of any size and sign.
func BigInt(n *big.Int) []byte {
	magnitude := n
	if n.Sign() < 0 {
		magnitude = new(big.Int).Not(n)
	}
	body := magnitude.FillBytes(make([]byte, magnitude.BitLen()/8+1))
	if n.Sign() < 0 {
		for i := range body {
			body[i] = ^body[i]
		}
	}
	return Encode(Integer, body)
}

// Octets encodes an octet string.
func Octets(data []byte) []byte { return Encode(OctetString, data) }

// Bits encodes whole bytes as a bit string.
func Bits(data []byte) []byte { return Encode(BitString, []byte{0}, data) }

// Time encodes a GeneralizedTime in whole seconds.
func Time(t time.Time) []byte {
	return Encode(GeneralizedTime, t.UTC().AppendFormat(nil, "20060102150405Z"))
}
