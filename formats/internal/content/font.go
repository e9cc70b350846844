package content

import (
	"cmp"
	"strings"

	"github.com/signmill/signmill/formats/internal/pdf"
)

const unknownText = "\uFFFD"

// character is one code of a string, as a font understands it.
type character struct {
	code   uint32
	length int // of the code, in bytes
	text   string
	width  float64 // in ems
}

// font is as much of a font as it takes to place its characters and to name them.
type font struct {
	ascent, descent float64 // in ems; the descent is negative
	vertical        bool
	toUnicode       cmap

	// decode reads the first code of a string. Its text is what the encoding alone tells.
	decode func(codes []byte) character
}

func (f *font) next(codes []byte) character {
	c := f.decode(codes)
	c.text = cmp.Or(f.toUnicode.text(c.code), c.text, unknownText)
	return c
}

func (r *Reader) font(dict pdf.Value) *font {
	if f, ok := r.fonts[dict.Ref]; ok {
		return f
	}
	// Most letters stay within these bounds, and those that descriptors state are often wild.
	f := &font{ascent: 0.8, descent: -0.2, toUnicode: readCMap(dict.Key("ToUnicode"))}
	if dict.Key("Subtype").Name() == "Type0" {
		f.readComposite(dict)
	} else {
		f.readSimple(dict)
	}
	if r.fonts == nil || len(r.fonts) == maxFonts {
		r.fonts = map[pdf.Ref]*font{}
	}
	if dict.Ref.Num != 0 {
		r.fonts[dict.Ref] = f
	}
	return f
}

// readSimple reads a font whose codes are single bytes (ISO 32000-2 §9.6).
func (f *font) readSimple(dict pdf.Value) {
	unit := 0.001
	if dict.Key("Subtype").Name() == "Type3" { // it chooses its own units
		toEms := matrixOf(dict.Key("FontMatrix"))
		unit = toEms[0]
		if box := toEms.rect(dict.Key("FontBBox").Rect()); !box.Empty() {
			f.ascent = box.Y1
			f.descent = box.Y0
		}
	}
	textOf := readEncoding(dict.Key("Encoding"))
	widths := dict.Key("Widths")
	first := int(dict.Key("FirstChar").Int())
	missing := dict.Key("FontDescriptor").Key("MissingWidth").Float()
	standard := standardWidths(string(dict.Key("BaseFont").Name()))
	f.decode = func(codes []byte) character {
		c := character{code: uint32(codes[0]), length: 1, text: textOf(codes[0])}
		width, listed := widths.Index(int(codes[0]) - first).Number()
		switch {
		case widths.Len() == 0:
			width = standard(c.text)
		case !listed:
			width = missing
		}
		c.width = width * unit
		return c
	}
}

// readComposite reads a font whose codes select the glyphs of a CID font (§9.7).
func (f *font) readComposite(dict pdf.Value) {
	var descendant pdf.Value
	for descendant = range dict.Key("DescendantFonts").Items() {
		break
	}
	if descendant.IsNull() {
		descendant = dict
	}
	widths := readCIDWidths(descendant.Key("W"))
	usual := cmp.Or(descendant.Key("DW").Float(), 1000)
	encoding := dict.Key("Encoding")
	name := string(encoding.Name())
	embedded := readCMap(encoding)
	f.vertical = strings.HasSuffix(name, "-V") || encoding.Key("WMode").Int() == 1
	predefined := name != "" && !strings.HasPrefix(name, "Identity")
	isUnicode := strings.Contains(name, "UCS2") || strings.Contains(name, "UTF16")

	f.decode = func(codes []byte) character {
		c := character{length: embedded.codeLength(codes)}
		if predefined && !isUnicode && codes[0] < 0x80 { // the Asian encodings keep ASCII in one byte
			c.length = 1
		}
		c.code = number(codes[:c.length])
		cid := embedded.cid(c.code)
		isASCII := c.code >= ' ' && c.code <= '~'
		if predefined && (isUnicode || isASCII) {
			c.text = string(rune(c.code))
		}
		switch {
		case predefined && isASCII: // each of Adobe's collections has ASCII from CID 1
			cid = c.code - ' ' + 1
		case predefined: // the tables of the other CIDs are not at hand, and those glyphs are square
			c.width = usual / 1000
			return c
		}
		c.width = usual / 1000
		if s, ok := widths.find(cid); ok {
			c.width = s.value / 1000
		}
		return c
	}
}

// readCIDWidths reads a W array, whose entries are "first [w w …]" or "first last w" (§9.7.4.3).
func readCIDWidths(list pdf.Value) (widths spans[float64]) {
	for i := 0; i+1 < list.Len() && len(widths) < maxSpans; {
		first := uint32(list.Index(i).Int())
		second := list.Index(i + 1)
		if second.Array() == nil {
			widths = append(widths, span[float64]{first, uint32(second.Int()), list.Index(i + 2).Float()})
			i += 3
			continue
		}
		for j := range second.Len() {
			cid := first + uint32(j)
			widths = append(widths, span[float64]{cid, cid, second.Index(j).Float()})
		}
		i += 2
	}
	widths.sort()
	return widths
}
