package certs

import (
	"bytes"
	"crypto/x509"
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
	return format(raw, false, func(oid string, value ber.Element) string {
		keyword, known := keywords[oid]
		if !known {
			keyword = oid
		}
		// A string that is not what its type says is given in hex, since readers differ on it.
		if text, ok := Text(value); ok && known && !misencoded(value) {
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
		if text, ok := Text(value); ok {
			return oid + "=" + escape(strings.ToLower(strings.Join(strings.Fields(text), " ")))
		}
		return oid + "=#" + hex.EncodeToString(value.Raw)
	}
	folded := format(a, true, fold)
	return folded != "" && folded == format(b, true, fold)
}

// format joins the attributes of a name. With anyOrder, those that share an RDN are sorted.
func format(raw []byte, anyOrder bool, attribute func(oid string, value ber.Element) string) string {
	var names []string
	r := ber.NewReader(raw)
	for rdn := range r.Next(ber.Sequence).All {
		var parts []string
		for pair := range rdn.All {
			fields := pair.Children()
			parts = append(parts, attribute(fields.Any().OID(), fields.Any()))
		}
		if anyOrder {
			slices.Sort(parts)
		}
		names = append(names, strings.Join(parts, "+"))
	}
	if r.Err() != nil {
		return ""
	}
	slices.Reverse(names)
	return strings.Join(names, ",")
}

// The tags of the string types that occur only in names.
const (
	numericString   = 0x12
	printableString = 0x13
	teletexString   = 0x14
	graphicString   = 0x19
	visibleString   = 0x1a
	generalString   = 0x1b
	universalString = 0x1c
	bmpString       = 0x1e
)

// holdsUTF8 reports whether a string type is UTF-8, or a part of it such as ASCII.
func holdsUTF8(tag byte) bool {
	return slices.Contains([]byte{ber.UTF8String, numericString, printableString, ber.IA5String, graphicString, visibleString, generalString}, tag)
}

func misencoded(value ber.Element) bool { return holdsUTF8(value.Tag) && !utf8.Valid(value.Body) }

// Text returns the value of a name's attribute, if it is a string. Issuers put any character in
// any type of string, and what is not UTF-8 is in practice Latin-1.
func Text(value ber.Element) (string, bool) {
	var charset encoding.Encoding
	switch {
	case value.Tag == teletexString || misencoded(value):
		charset = charmap.ISO8859_1
	case holdsUTF8(value.Tag):
		return string(value.Body), true
	case value.Tag == universalString:
		charset = utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case value.Tag == bmpString:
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

// OrganizationIdentifier returns the subject's registration number (ETSI EN 319 412-1 §5.1.4), such
// as "VATDE-123456789". It returns "" unless there is exactly one.
func OrganizationIdentifier(cert *x509.Certificate) string {
	var found []string
	format(cert.RawSubject, false, func(oid string, value ber.Element) string {
		if text, ok := Text(value); ok && oid == "2.5.4.97" {
			found = append(found, text)
		}
		return ""
	})
	if len(found) != 1 {
		return ""
	}
	return found[0]
}
