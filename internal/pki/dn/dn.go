// Package dn reads and writes distinguished names as people type them (RFC 4514).
//
// [Parse] and [Format] are inverses and keep every part in its place, which pkix.Name does not.
// As the RFC says, the text lists the parts in the opposite order to the DER.
package dn

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-ldap/ldap/v3"

	"github.com/signmill/signmill/fault"
)

type attribute struct {
	oid   string
	tag   int      // of the one string type that it may have, or zero
	names []string // the first is the one that Format writes
}

func attributes() []attribute {
	return []attribute{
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
}

// lookUp finds an attribute by name or dotted number. Any other word is taken for a number.
func lookUp(word string) attribute {
	for _, a := range attributes() {
		if a.oid == word || slices.ContainsFunc(a.names, func(name string) bool { return strings.EqualFold(name, word) }) {
			return a
		}
	}
	return attribute{oid: word, names: []string{word}}
}

// Parse returns the DER of a name such as `CN=Invoices,O=Acme\, Inc.,C=US`.
func Parse(text string) ([]byte, error) {
	der, err := parse(text)
	if err != nil {
		return nil, fault.New(fault.InvalidRequest, "%q is not a distinguished name: %w", text, err).
			WithHint(`write it like CN=Invoices,O=Acme\, Inc.,C=US, with a backslash before any of ,+;"<> in a value`)
	}
	return der, nil
}

func parse(text string) ([]byte, error) {
	if !utf8.ValidString(text) {
		return nil, errors.New("it is not UTF-8")
	}
	parsed, err := ldap.ParseDN(text)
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
			encoded, err := lookUp(part.Type).with(part.Value)
			if err != nil {
				return nil, err
			}
			set = append(set, encoded)
		}
		name = append(name, set)
	}
	return asn1.Marshal(name)
}

func (a attribute) with(value string) (part pkix.AttributeTypeAndValue, err error) {
	name := a.names[0]
	for arc := range strings.SplitSeq(a.oid, ".") {
		n, err := strconv.ParseUint(arc, 10, 31)
		if err != nil {
			return part, fmt.Errorf("%q is not a known attribute", name)
		}
		part.Type = append(part.Type, int(n))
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

// Format returns a name as text that is safe to print: any script stays, and control
// characters are escaped. What is not a name or a string comes out in hex.
func Format(der []byte) string {
	type partSET []struct { // asn1 takes the suffix for a SET
		Type  asn1.ObjectIdentifier
		Value asn1.RawValue
	}
	var name []partSET
	if _, err := asn1.Unmarshal(der, &name); err != nil {
		return fmt.Sprintf("#%x", der)
	}
	var rdns []string
	for _, set := range slices.Backward(name) {
		var parts []string
		for _, part := range slices.Backward(set) {
			var value string
			if _, err := asn1.Unmarshal(part.Value.FullBytes, &value); err == nil {
				value = escape(value)
			} else {
				value = fmt.Sprintf("#%x", part.Value.FullBytes)
			}
			parts = append(parts, lookUp(part.Type.String()).names[0]+"="+value)
		}
		rdns = append(rdns, strings.Join(parts, "+"))
	}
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
