package content

import (
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"

	"github.com/signmill/signmill/formats/internal/pdf"
)

// readEncoding returns the text of each code of a simple font (ISO 32000-2 §9.6.5). A font's
// built-in encoding is taken for WinAnsi, with which the usual ones share ASCII.
func readEncoding(encoding pdf.Value) func(code byte) string {
	base := charmap.Windows1252
	if encoding.Name() == "MacRomanEncoding" || encoding.Key("BaseEncoding").Name() == "MacRomanEncoding" {
		base = charmap.Macintosh
	}
	differences := map[byte]string{}
	var next byte
	for item := range encoding.Key("Differences").Items() {
		if item.Name() == "" {
			next = byte(item.Int())
			continue
		}
		differences[next] = glyphText(string(item.Name()))
		next++
	}
	return func(code byte) string {
		if text := differences[code]; text != "" {
			return text
		}
		return string(base.DecodeByte(code))
	}
}

// symbolNames are the names that PostScript gives to the characters of symbols, in that order.
var (
	symbols     = []rune(" !\"#$%&'()*+,-./0123456789:;<=>?@[\\]^_`{|}~‘’“”–—•€£§°«»ßæÆøØłŁıﬁﬂﬀﬃﬄ")
	symbolNames = strings.Fields(`space exclam quotedbl numbersign dollar percent ampersand quotesingle
		parenleft parenright asterisk plus comma hyphen period slash zero one two three four five six seven eight nine
		colon semicolon less equal greater question at bracketleft backslash bracketright asciicircum underscore grave
		braceleft bar braceright asciitilde quoteleft quoteright quotedblleft quotedblright endash emdash bullet
		Euro sterling section degree guillemotleft guillemotright germandbls ae AE oslash Oslash lslash Lslash dotlessi
		fi fl ff ffi ffl`)
)

// accents are the endings of names such as "eacute", with their combining characters.
var accents = map[string]string{
	"grave": "\u0300", "acute": "\u0301", "circumflex": "\u0302", "tilde": "\u0303", "macron": "\u0304",
	"breve": "\u0306", "dotaccent": "\u0307", "dieresis": "\u0308", "ring": "\u030A", "hungarumlaut": "\u030B",
	"caron": "\u030C", "commaaccent": "\u0326", "cedilla": "\u0327", "ogonek": "\u0328",
}

// glyphText returns the text of a glyph by its name, or "". It knows the Latin script and names
// such as "uni0416"; fonts for other scripts come with a ToUnicode map.
func glyphText(name string) string {
	name, _, _ = strings.Cut(name, ".") // a variant, such as "a.sc"
	if i := slices.Index(symbolNames, name); i >= 0 {
		return string(symbols[i])
	}
	if len(name) <= 1 {
		return name
	}
	if accent, ok := accents[name[1:]]; ok {
		return norm.NFC.String(name[:1] + accent)
	}
	if first, rest, isLigature := strings.Cut(name, "_"); isLigature && len(name) < 64 {
		return glyphText(first) + glyphText(rest)
	}
	digits := strings.TrimPrefix(strings.TrimPrefix(name, "uni"), "u")
	if code, err := strconv.ParseUint(digits, 16, 21); err == nil && digits != name {
		return string(rune(code))
	}
	return ""
}
