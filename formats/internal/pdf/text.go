package pdf

import (
	"encoding/binary"
	"strings"
	"time"
	"unicode/utf16"
)

// Text is a string for people to read, in any script (ISO 32000-2 §7.9.2.2).
type Text string

func (t Text) encode() String {
	if !strings.ContainsFunc(string(t), func(r rune) bool { return r < ' ' || r > '~' }) {
		return String(t)
	}
	data := []byte{0xFE, 0xFF}
	for _, unit := range utf16.Encode([]rune(t)) {
		data = binary.BigEndian.AppendUint16(data, unit)
	}
	return String(data)
}

// docEncoding is where PDFDocEncoding leaves Latin-1: the codes 0x80 to 0xA0.
const docEncoding = "•†‡…—–ƒ⁄‹›−‰„“”‘’‚™ﬁﬂŁŒŠŸŽıłœšž\uFFFD€"

func decodeText(s String) string {
	if rest, ok := strings.CutPrefix(string(s), "\xEF\xBB\xBF"); ok {
		return strings.ToValidUTF8(rest, "\uFFFD")
	}
	if big := strings.HasPrefix(string(s), "\xFE\xFF"); big || strings.HasPrefix(string(s), "\xFF\xFE") {
		var order binary.ByteOrder = binary.LittleEndian
		if big {
			order = binary.BigEndian
		}
		var units []uint16
		for i := 2; i+1 < len(s); i += 2 {
			units = append(units, order.Uint16([]byte(s[i:i+2])))
		}
		return string(utf16.Decode(units))
	}
	var text strings.Builder
	for _, c := range []byte(s) {
		if c >= 0x80 && c <= 0xA0 {
			text.WriteRune([]rune(docEncoding)[c-0x80])
		} else {
			text.WriteRune(rune(c))
		}
	}
	return text.String()
}

// toDocEncoding returns text in PDFDocEncoding, in which passwords before AES-256 are hashed.
func toDocEncoding(text string) []byte {
	var data []byte
	for _, r := range text {
		if before, _, ok := strings.Cut(docEncoding, string(r)); ok {
			r = 0x80 + rune(len([]rune(before)))
		}
		data = append(data, byte(r))
	}
	return data
}

// Date returns a time as PDF writes it (§7.9.4).
func Date(t time.Time) String { return String(t.UTC().Format("D:20060102150405+00'00'")) }

// Time returns the value of a date, or the zero time. Every part after the year is optional.
func (v Value) Time() time.Time {
	const layout = "20060102150405"
	text := strings.ReplaceAll(strings.TrimPrefix(strings.TrimSpace(v.Text()), "D:"), "'", "")
	digits, zone := text, "+0000"
	if i := strings.IndexAny(text, "Z+-"); i >= 0 {
		digits = text[:i]
		if text[i] != 'Z' {
			zone = (text[i:] + "0000")[:5]
		}
	}
	if len(digits) < 4 || len(digits) > len(layout) {
		return time.Time{}
	}
	t, _ := time.Parse(layout[:len(digits)]+"-0700", digits+zone)
	return t.UTC()
}
