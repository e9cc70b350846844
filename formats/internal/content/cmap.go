package content

import (
	"cmp"
	"slices"
	"sort"
	"unicode/utf16"

	"github.com/signmill/signmill/formats/internal/pdf"
)

const (
	maxSpans      = 1 << 17 // twice the glyphs that a font can have
	maxCodeSpaces = 100
	maxTextUnits  = 32 // in the text of one glyph
)

// span gives a value to a range of codes.
type span[T any] struct {
	first, last uint32
	value       T
}

type spans[T any] []span[T]

func (s spans[T]) sort() {
	slices.SortStableFunc(s, func(a, b span[T]) int { return cmp.Compare(a.first, b.first) })
}

// find returns the span that holds a code. The spans must be sorted.
func (s spans[T]) find(code uint32) (span[T], bool) {
	i := sort.Search(len(s), func(i int) bool { return s[i].first > code }) - 1
	if i < 0 || code > s[i].last {
		return span[T]{}, false
	}
	return s[i], true
}

// cmap maps a font's codes to text (ISO 32000-2 §9.10.3) or to CIDs (§9.7.5).
type cmap struct {
	codeSpaces [][2][]byte     // the lowest and highest code of each
	texts      spans[[]uint16] // the UTF-16 of a span's first code
	cids       spans[uint32]   // the CID of a span's first code
}

func readCMap(stream pdf.Value) (m cmap) {
	if !stream.IsStream() {
		return m
	}
	for operator, operands := range stream.Operators() {
		code := func(i int) uint32 { return number(operands.Index(i).Bytes()) }
		switch operator {
		case "endcodespacerange":
			for i := 0; i+1 < operands.Len() && len(m.codeSpaces) < maxCodeSpaces; i += 2 {
				m.codeSpaces = append(m.codeSpaces, [2][]byte{operands.Index(i).Bytes(), operands.Index(i + 1).Bytes()})
			}
		case "endbfchar":
			for i := 0; i+1 < operands.Len(); i += 2 {
				m.addText(code(i), code(i), operands.Index(i+1))
			}
		case "endbfrange":
			for i := 0; i+2 < operands.Len(); i += 3 {
				m.addText(code(i), code(i+1), operands.Index(i+2))
			}
		case "endcidchar":
			for i := 0; i+1 < operands.Len(); i += 2 {
				m.cids = append(m.cids, span[uint32]{code(i), code(i), uint32(operands.Index(i + 1).Int())})
			}
		case "endcidrange":
			for i := 0; i+2 < operands.Len(); i += 3 {
				m.cids = append(m.cids, span[uint32]{code(i), code(i + 1), uint32(operands.Index(i + 2).Int())})
			}
		}
		if len(m.texts)+len(m.cids) > maxSpans {
			break
		}
	}
	m.texts.sort()
	m.cids.sort()
	return m
}

// addText maps a range of codes to consecutive texts, or to those of an array.
func (m *cmap) addText(first, last uint32, target pdf.Value) {
	if target.Array() == nil {
		m.texts = append(m.texts, span[[]uint16]{first, last, units(target.Bytes())})
	}
	for i := range target.Len() {
		code := first + uint32(i)
		m.texts = append(m.texts, span[[]uint16]{code, code, units(target.Index(i).Bytes())})
	}
}

func units(utf16BE []byte) (all []uint16) {
	for pair := range slices.Chunk(utf16BE[:min(len(utf16BE), 2*maxTextUnits)], 2) {
		all = append(all, uint16(number(pair)))
	}
	return all
}

func number(bigEndian []byte) (n uint32) {
	for _, b := range bigEndian {
		n = n<<8 | uint32(b)
	}
	return n
}

// text returns the text of a code, or "".
func (m *cmap) text(code uint32) string {
	s, ok := m.texts.find(code)
	if !ok || len(s.value) == 0 {
		return ""
	}
	text := slices.Clone(s.value)
	text[len(text)-1] += uint16(code - s.first)
	return string(utf16.Decode(text))
}

// cid returns the CID of a code. A code that is not listed stands for itself, as in Identity-H.
func (m *cmap) cid(code uint32) uint32 {
	if s, ok := m.cids.find(code); ok {
		return s.value + code - s.first
	}
	return code
}

// codeLength returns how many bytes the first code of a string has. Two is the default.
func (m *cmap) codeLength(codes []byte) int {
	for _, space := range m.codeSpaces {
		low, high := space[0], space[1]
		inside := len(low) > 0 && len(low) == len(high) && len(low) <= len(codes)
		for i := 0; inside && i < len(low); i++ {
			inside = codes[i] >= low[i] && codes[i] <= high[i]
		}
		if inside {
			return len(low)
		}
	}
	return min(2, len(codes))
}
