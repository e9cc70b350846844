package certs

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/signmill/signmill/internal/pki/ber"
)

// keywords are those of RFC 2253 §2.3. Validators need not know any other.
var keywords = map[string]string{
	"2.5.4.3": "CN", "2.5.4.6": "C", "2.5.4.7": "L", "2.5.4.8": "ST", "2.5.4.9": "STREET", "2.5.4.10": "O", "2.5.4.11": "OU",
	"0.9.2342.19200300.100.1.1": "UID", "0.9.2342.19200300.100.1.25": "DC",
}

// Name returns the RFC 2253 form of a certificate's RawIssuer or RawSubject, or "" if raw is not
// a name. Unlike pkix.Name.String it keeps every part, in its place.
func Name(raw []byte) string {
	return format(raw, func(oid string, value ber.Element) string {
		keyword, known := keywords[oid]
		if !known {
			keyword = oid
		}
		if text, ok := decodeString(value); ok && known {
			return keyword + "=" + escape(text)
		}
		return keyword + "=#" + hex.EncodeToString(value.Raw)
	})
}

// SameName reports whether two raw names match, apart from string types, case and runs of
// spaces (RFC 5280 §7.1).
func SameName(a, b []byte) bool {
	if bytes.Equal(a, b) {
		return true
	}
	fold := func(oid string, value ber.Element) string {
		if text, ok := decodeString(value); ok {
			return oid + "=" + escape(strings.ToLower(strings.Join(strings.Fields(text), " ")))
		}
		return oid + "=#" + hex.EncodeToString(value.Raw)
	}
	folded := format(a, fold)
	return folded != "" && folded == format(b, fold)
}

func format(raw []byte, attribute func(oid string, value ber.Element) string) string {
	var names []string
	r := ber.NewReader(raw)
	for rdn := range r.Next(ber.Sequence).All {
		var parts []string
		for pair := range rdn.All {
			fields := pair.Children()
			parts = append(parts, attribute(fields.Any().OID(), fields.Any()))
		}
		names = append(names, strings.Join(parts, "+"))
	}
	if r.Err() != nil {
		return ""
	}
	slices.Reverse(names)
	return strings.Join(names, ",")
}

func decodeString(value ber.Element) (string, bool) {
	var charset encoding.Encoding
	switch value.Tag {
	case ber.UTF8String, 0x12, 0x13, 0x16, 0x1a: // and Numeric, Printable, IA5, Visible
		return string(value.Body), utf8.Valid(value.Body)
	case 0x14: // Teletex, which in practice holds Latin-1
		charset = charmap.ISO8859_1
	case 0x1c: // Universal
		charset = utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case 0x1e: // BMP
		charset = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	default:
		return "", false
	}
	text, err := charset.NewDecoder().Bytes(value.Body)
	return string(text), err == nil
}

func escape(text string) string {
	var b strings.Builder
	for i, c := range text {
		switch {
		case c < ' ' || c == 0x7f:
			fmt.Fprintf(&b, `\%02X`, c)
			continue
		case strings.ContainsRune(`,+"\<>;`, c), i == 0 && c == '#', c == ' ' && (i == 0 || i == len(text)-1):
			b.WriteByte('\\')
		}
		b.WriteRune(c)
	}
	return b.String()
}
