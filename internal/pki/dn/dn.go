// Package dn reads and writes distinguished names as people type them (RFC 4514).
//
// [Parse] and [Format] are inverses and keep every part in its place, which pkix.Name does not.
// As the RFC says, the text lists the parts in the opposite order to the DER.
package dn

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-ldap/ldap/v3"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

type attribute struct {
	oid   string
	tag   int      // of the one string type that it may have, or zero
	names []string // the first is the one that Format writes
}

var attributes = []attribute{
	{"2.5.4.3", 0, []string{"CN", "commonName"}},
	{"2.5.4.4", 0, []string{"SN", "surname"}},
	{"2.5.4.5", asn1.TagPrintableString, []string{"serialNumber"}},
	{"2.5.4.6", asn1.TagPrintableString, []string{"C", "countryName"}},
	{"2.5.4.7", 0, []string{"L", "localityName"}},
	{"2.5.4.8", 0, []string{"ST", "S", "stateOrProvinceName"}},
	{"2.5.4.9", 0, []string{"STREET", "streetAddress"}},
	{"2.5.4.10", 0, []string{"O", "organizationName"}},
	{"2.5.4.11", 0, []string{"OU", "organizationalUnitName"}},
	{"2.5.4.12", 0, []string{"title"}},
	{"2.5.4.13", 0, []string{"description"}},
	{"2.5.4.15", 0, []string{"businessCategory"}},
	{"2.5.4.17", 0, []string{"postalCode"}},
	{"2.5.4.42", 0, []string{"GN", "givenName"}},
	{"2.5.4.46", asn1.TagPrintableString, []string{"dnQualifier"}},
	{"2.5.4.65", 0, []string{"pseudonym"}},
	{"2.5.4.97", 0, []string{"organizationIdentifier"}},
	{"0.9.2342.19200300.100.1.1", 0, []string{"UID"}},
	{"0.9.2342.19200300.100.1.25", asn1.TagIA5String, []string{"DC"}},
	{"1.2.840.113549.1.9.1", asn1.TagIA5String, []string{"emailAddress", "E", "email"}},
}

// lookUp finds an attribute by name or dotted number. Any other word is taken for a number.
func lookUp(word string) attribute {
	for _, a := range attributes {
		if a.oid == word || slices.ContainsFunc(a.names, func(name string) bool { return strings.EqualFold(name, word) }) {
			return a
		}
	}
	return attribute{oid: word, names: []string{word}}
}

// Parse returns the DER of a name such as `CN=Invoices,O=Acme\, Inc.,C=US`.
func Parse(text string) ([]byte, error) { return parseWith(text, attribute.encode) }

// ParseExisting is [Parse] for the name of a certificate that has been issued, which may hold
// characters that its attributes do not allow. Compare the result with certs.SameName.
func ParseExisting(text string) ([]byte, error) {
	return parseWith(text, func(a attribute, value string) (pkix.AttributeTypeAndValue, error) {
		a.tag = 0
		return a.encode(value)
	})
}

type encoder func(a attribute, value string) (pkix.AttributeTypeAndValue, error)

func parseWith(text string, encode encoder) ([]byte, error) {
	der, err := parse(text, encode)
	if err != nil {
		return nil, fault.New(fault.InvalidRequest, "%q is not a distinguished name: %w", text, err).
			WithHint(`write it like CN=Invoices,O=Acme\, Inc.,C=US, with a backslash before any of ,+;"<> in a value`)
	}
	return der, nil
}

// hexValue finds a value that is given as its encoding (RFC 4514 §2.4). The LDAP library would
// drop its type, so it is handed over behind hexMark, a byte that UTF-8 never has.
var hexValue = regexp.MustCompile(`((?:^|[^\\][,+;])\s*[\w.]+\s*=\s*)#`)

const hexMark = "\xFF"

func parse(text string, encode encoder) ([]byte, error) {
	if !utf8.ValidString(text) {
		return nil, errors.New("it is not UTF-8")
	}
	parsed, err := ldap.ParseDN(hexValue.ReplaceAllString(text, `$1\FF`))
	if err != nil {
		return nil, err
	}
	if len(parsed.RDNs) == 0 {
		return nil, errors.New("it is empty")
	}
	var name pkix.RDNSequence
	for _, rdn := range slices.Backward(parsed.RDNs) {
		var set pkix.RelativeDistinguishedNameSET
		for _, part := range rdn.Attributes {
			encoded, err := encode(lookUp(part.Type), part.Value)
			if err != nil {
				return nil, err
			}
			set = append(set, encoded)
		}
		name = append(name, set)
	}
	return asn1.Marshal(name)
}

func (a attribute) encode(value string) (part pkix.AttributeTypeAndValue, err error) {
	name := a.names[0]
	for arc := range strings.SplitSeq(a.oid, ".") {
		n, err := strconv.ParseUint(arc, 10, 31)
		if err != nil {
			return part, fmt.Errorf("%q is not a known attribute", name)
		}
		part.Type = append(part.Type, int(n))
	}
	if digits, ok := strings.CutPrefix(value, hexMark); ok {
		part.Value, err = decodeHex(digits)
		return part, err
	}
	params := map[int]string{asn1.TagPrintableString: "printable", asn1.TagIA5String: "ia5"}[a.tag]
	der, err := asn1.MarshalWithParams(value, params)
	switch {
	case value == "":
		return part, fmt.Errorf("%s has no value", name)
	case err != nil:
		return part, fmt.Errorf("%s cannot hold every character of %q", name, value)
	}
	part.Value = asn1.RawValue{FullBytes: der}
	return part, nil
}

func decodeHex(digits string) (value asn1.RawValue, err error) {
	der, err := hex.DecodeString(digits)
	if err != nil {
		return value, fmt.Errorf("#%s is not hex", digits)
	}
	rest, err := asn1.Unmarshal(der, &value)
	if err != nil || len(rest) > 0 {
		return value, fmt.Errorf("#%s is not one ASN.1 value", digits)
	}
	return value, nil
}

// Format returns a name as text that is safe to print: any script stays, and control
// characters are escaped. What is not a name or a string comes out in hex.
func Format(der []byte) string {
	r := ber.NewReader(der)
	var rdns []string
	for rdn := range r.Next(ber.Sequence).All {
		var parts []string
		for pair := range rdn.All {
			fields := pair.Children()
			name := lookUp(fields.Any().OID()).names[0]
			value := fields.Any()
			if text, ok := certs.Text(value); ok && text != "" {
				parts = append(parts, name+"="+escape(text))
			} else {
				parts = append(parts, fmt.Sprintf("%s=#%x", name, value.Raw))
			}
		}
		slices.Reverse(parts)
		rdns = append(rdns, strings.Join(parts, "+"))
	}
	if r.Err() != nil {
		return fmt.Sprintf("#%x", der)
	}
	slices.Reverse(rdns)
	return strings.Join(rdns, ",")
}

func escape(value string) string {
	var text strings.Builder
	for i, r := range value {
		switch {
		case unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r):
			for _, b := range []byte(string(r)) {
				fmt.Fprintf(&text, `\%02X`, b)
			}
		case strings.ContainsRune(`"+,;<>\`, r), i == 0 && (r == ' ' || r == '#'), i == len(value)-1 && r == ' ':
			text.WriteString(`\` + string(r))
		default:
			text.WriteRune(r)
		}
	}
	return text.String()
}
