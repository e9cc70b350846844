package c14n

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/signmill/signmill/fault"
)

// Encoding is the way a document stores its characters. The zero value is UTF-8.
type Encoding struct {
	name  string
	order byteOrder  // set for UTF-16
	table *[256]rune // set for a code page; utf8.RuneError marks a byte without a character
}

type byteOrder interface {
	binary.ByteOrder
	binary.AppendByteOrder
}

// sniff tells from a document's first bytes how to read its declaration (XML 1.0, appendix F),
// and how long its byte order mark is.
func sniff(head []byte) (e Encoding, mark int, err error) {
	starts := func(prefix string) bool { return bytes.HasPrefix(head, []byte(prefix)) }
	little, big := Encoding{name: "UTF-16LE", order: binary.LittleEndian}, Encoding{name: "UTF-16BE", order: binary.BigEndian}
	switch {
	case starts("\x00\x00\xfe\xff"), starts("\xff\xfe\x00\x00"), starts("<\x00\x00\x00"), starts("\x00\x00\x00<"):
		return e, 0, unsupportedEncoding("UTF-32")
	case starts("\xef\xbb\xbf"):
		return Encoding{name: "UTF-8"}, 3, nil
	case starts("\xff\xfe"):
		return little, 2, nil
	case starts("\xfe\xff"):
		return big, 2, nil
	case starts("<\x00"):
		return little, 0, nil
	case starts("\x00<"):
		return big, 0, nil
	}
	return e, 0, nil
}

var declaration = regexp.MustCompile(strings.NewReplacer("_", `[ \t\r\n]`).Replace(
	`^<\?xml_+version_*=_*("1\.\d+"|'1\.\d+')` +
		`(?:_+encoding_*=_*("[A-Za-z][\w.-]*"|'[A-Za-z][\w.-]*'))?` +
		`(?:_+standalone_*=_*(?:"yes"|"no"|'yes'|'no'))?_*\?>`))

// detect returns the encoding of the document that begins with head, and the number of bytes
// that its byte order mark and declaration take.
func detect(head []byte) (Encoding, int, error) {
	sniffed, mark, err := sniff(head)
	if err != nil {
		return sniffed, 0, err
	}
	text := head[mark:]
	if sniffed.order != nil {
		text, _, _ = sniffed.decode(nil, text)
	}
	if len(text) < 6 || string(text[:5]) != "<?xml" || classes[text[5]]&space == 0 {
		return sniffed, mark, nil
	}
	match := declaration.FindSubmatch(text)
	if match == nil {
		return sniffed, 0, malformed(1, "the XML declaration is not valid")
	}
	if version := string(bytes.Trim(match[1], `"'`)); version != "1.0" {
		return sniffed, 0, fault.New(fault.UnsupportedDocument, "the document is XML %s, which has no canonical form", version).
			WithHint("save it as XML 1.0, or sign its bytes with the xades-detached format")
	}
	declared, err := sniffed.declared(string(bytes.Trim(match[2], `"'`)))
	return declared, mark + int(sniffed.width(match[0])), err
}

// declared returns the encoding that a declaration names, which must not contradict the
// sniffed one: validators would disagree on which to follow.
func (e Encoding) declared(name string) (Encoding, error) {
	key := simplify(name)
	switch {
	case key == "", key == simplify(e.name), key == "utf16" && e.order != nil, key == "utf8" && e.name == "":
		return e, nil
	case e.name != "" || strings.HasPrefix(key, "utf16"):
		return e, fault.New(fault.MalformedDocument, "the document declares the encoding %s but is saved as %s", name, e).
			WithHint("save it in the encoding that its first line names, or correct that line")
	}
	table := codePage(key)
	if table == nil {
		return e, unsupportedEncoding(name)
	}
	return Encoding{name: name, table: table}, nil
}

func simplify(name string) string {
	return strings.NewReplacer("-", "", "_", "", " ", "").Replace(strings.ToLower(name))
}

func codePage(key string) *[256]rune {
	key = strings.NewReplacer("cp125", "windows125", "latin9", "iso885915", "latin2", "iso88592").Replace(key)
	limit := 256
	switch key {
	case "ascii", "usascii":
		key, limit = "iso88591", 128
	case "latin1":
		key = "iso88591"
	}
	iso := strings.HasPrefix(key, "iso8859")
	if key == "iso885911" { // differs from this code page only where ISO has its controls
		key = "windows874"
	}
	for _, known := range charmap.All {
		page, ok := known.(*charmap.Charmap)
		if !ok || simplify(page.String()) != key {
			continue
		}
		var table [256]rune
		for b := range table {
			switch {
			case b >= limit:
				table[b] = utf8.RuneError
			case iso && b < 0xa0:
				table[b] = rune(b)
			default:
				table[b] = page.DecodeByte(byte(b))
			}
		}
		return &table
	}
	return nil
}

func unsupportedEncoding(name string) error {
	return fault.New(fault.UnsupportedDocument, "the document's encoding, %s, is not supported", name).
		WithHint("save it as UTF-8, or sign its bytes with the xades-detached format")
}

// String returns the encoding's name.
func (e Encoding) String() string {
	if e.name == "" {
		return "UTF-8"
	}
	return e.name
}

// decode appends the whole characters of src to dst as UTF-8, and returns how many bytes it
// used. It stops, with ok false, before bytes that are no character.
func (e Encoding) decode(dst, src []byte) (_ []byte, used int, ok bool) {
	switch {
	case e.table != nil:
		for i, b := range src {
			r := e.table[b]
			if r == utf8.RuneError {
				return dst, i, false
			}
			dst = utf8.AppendRune(dst, r)
		}
		return dst, len(src), true
	case e.order != nil:
		return e.decodeUTF16(dst, src)
	}
	whole := len(src)
	for i := max(whole-utf8.UTFMax+1, 0); i < whole; i++ {
		if !utf8.FullRune(src[i:]) {
			whole = i
		}
	}
	if utf8.Valid(src[:whole]) {
		return append(dst, src[:whole]...), whole, true
	}
	for {
		r, size := utf8.DecodeRune(src[used:])
		if r == utf8.RuneError && size <= 1 {
			return append(dst, src[:used]...), used, false
		}
		used += size
	}
}

func (e Encoding) decodeUTF16(dst, src []byte) (_ []byte, used int, ok bool) {
	for ; used+2 <= len(src); used += 2 {
		r := rune(e.order.Uint16(src[used:]))
		if utf16.IsSurrogate(r) {
			if used+4 > len(src) {
				break
			}
			r = utf16.DecodeRune(r, rune(e.order.Uint16(src[used+2:])))
			if r == unicode.ReplacementChar {
				return dst, used, false
			}
			used += 2
		}
		dst = utf8.AppendRune(dst, r)
	}
	return dst, used, true
}

// width returns the number of bytes that decoded text had in the source.
func (e Encoding) width(text []byte) int64 {
	switch {
	case e.table != nil:
		return int64(utf8.RuneCount(text))
	case e.order != nil:
		var units int64
		for _, r := range string(text) {
			units += int64(utf16.RuneLen(r))
		}
		return 2 * units
	}
	return int64(len(text))
}

// Encode turns markup into the document's encoding. A character that the encoding lacks
// becomes a reference, so it may occur only in text and attribute values.
func (e Encoding) Encode(markup []byte) []byte {
	var encoded []byte
	switch {
	case e.order != nil:
		for _, unit := range utf16.Encode(bytes.Runes(markup)) {
			encoded = e.order.AppendUint16(encoded, unit)
		}
	case e.table != nil:
		for _, r := range string(markup) {
			if b, ok := e.byteOf(r); ok {
				encoded = append(encoded, b)
			} else {
				encoded = fmt.Appendf(encoded, "&#x%X;", r)
			}
		}
	default:
		encoded = markup
	}
	return encoded
}

func (e Encoding) byteOf(r rune) (byte, bool) {
	if r < utf8.RuneSelf {
		return byte(r), true
	}
	for b, has := range e.table {
		if has == r && r != utf8.RuneError {
			return byte(b), true
		}
	}
	return 0, false
}
