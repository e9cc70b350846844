// Package certs reads certificates and checks what they sign.
//
// Start with [Load] for a file and [Parse] for DER. They exist because crypto/x509 follows the
// rules of the web's certificate authorities, and refuses much that signing certificates have:
// brainpool and RSA-PSS keys, negative numbers, and strings of the wrong type. Check such
// certificates with [CheckIssued], not with the methods of x509.
package certs

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/signmill/signmill/internal/pki/ber"
)

// Parse is x509.ParseCertificate for a wider range of certificates. The Raw fields and the
// Extensions are always the certificate's own bytes, so signatures are checked over those.
// PublicKey is nil if the key is of a type, or on a curve, that is not supported.
func Parse(der []byte) (*x509.Certificate, error) {
	cert, err := x509.ParseCertificate(der)
	if err == nil && cert.PublicKey != nil {
		return cert, nil
	}
	return parseLeniently(der)
}

// ParseAll parses a list, such as a JWS's x5c. With an error it returns those that came before.
func ParseAll(list [][]byte) (all []*x509.Certificate, _ error) {
	for _, der := range list {
		cert, err := Parse(der)
		if err != nil {
			return all, err
		}
		all = append(all, cert)
	}
	return all, nil
}

// Raw is the inverse of [ParseAll].
func Raw(all []*x509.Certificate) (list [][]byte) {
	for _, cert := range all {
		list = append(list, cert.Raw)
	}
	return list
}

// parts are the fields of a certificate as it encodes them (RFC 5280 §4.1).
type parts struct {
	whole, tbs                ber.Element
	version                   int // as encoded: 2 for version 3
	serial                    ber.Element
	algorithm, outerAlgorithm ber.Element
	issuer, validity, subject ber.Element
	key                       ber.Element
	extensions                ber.Element
	signature                 ber.Element
}

func split(der []byte) (p parts, err error) {
	r := ber.NewReader(der)
	p.whole = r.Next(ber.Sequence)
	outer := p.whole.Children()
	p.tbs = outer.Next(ber.Sequence)
	p.outerAlgorithm = outer.Next(ber.Sequence)
	p.signature = outer.Next(ber.BitString)
	outer.End()

	fields := p.tbs.Children()
	if version := fields.Optional(ber.Context); version.Present() {
		p.version = version.Children().Next(ber.Integer).Int()
	}
	p.serial = fields.Next(ber.Integer)
	p.algorithm = fields.Next(ber.Sequence)
	p.issuer = fields.Next(ber.Sequence)
	p.validity = fields.Next(ber.Sequence)
	p.subject = fields.Next(ber.Sequence)
	p.key = fields.Next(ber.Sequence)
	for fields.More() { // the unique identifiers may come first, and nothing uses them
		if field := fields.Any(); field.Tag == ber.Context+3 {
			p.extensions = field.Children().Next(ber.Sequence)
		}
	}
	if r.Err() != nil {
		return p, r.Err()
	}
	// Smart cards pad a certificate with zeros to the size of the file that holds it.
	if len(bytes.TrimLeft(r.Rest(), "\x00")) > 0 {
		return p, errors.New("other data follows it")
	}
	return p, nil
}

// parseLeniently lets crypto/x509 parse a copy that says the same in strict DER, and then puts
// the original bytes back.
func parseLeniently(der []byte) (*x509.Certificate, error) {
	p, err := split(der)
	if err != nil {
		return nil, err
	}
	serial := p.serial.BigInt()
	if err := p.serial.Err(); err != nil {
		return nil, fmt.Errorf("its serial number cannot be read: %w", err)
	}
	// The two identifiers may differ in form, as by a NULL, but not in meaning.
	if ReadMethod(p.algorithm, 0) != ReadMethod(p.outerAlgorithm, 0) {
		return nil, errors.New("it names two different signature algorithms")
	}
	if err := p.algorithm.Err(); err != nil {
		return nil, fmt.Errorf("its signature algorithm cannot be read: %w", err)
	}
	standIn := strictCopy{algorithm: ber.Normalize(p.algorithm)}
	standIn.issuer, err = strictName(p.issuer)
	if err != nil {
		return nil, fmt.Errorf("its issuer's name cannot be read: %w", err)
	}
	standIn.subject, err = strictName(p.subject)
	if err != nil {
		return nil, fmt.Errorf("its subject's name cannot be read: %w", err)
	}
	dates := p.validity.Children()
	standIn.validity = ber.Seq(ber.Time(dates.Any().Time()), ber.Time(dates.Any().Time()))
	if err := dates.Err(); err != nil {
		return nil, fmt.Errorf("its validity period cannot be read: %w", err)
	}
	keyAlgorithm, key, err := readKey(p.key)
	if err != nil {
		return nil, fmt.Errorf("its key cannot be read: %w", err)
	}
	extensions, err := readExtensions(p.extensions)
	if err != nil {
		return nil, fmt.Errorf("its extensions cannot be read: %w", err)
	}
	cert, err := standIn.parse(extensions.strict...)
	if err != nil {
		return nil, err
	}

	cert.Raw = p.whole.Raw
	cert.RawTBSCertificate = p.tbs.Raw
	cert.RawIssuer = p.issuer.Raw
	cert.RawSubject = p.subject.Raw
	cert.RawSubjectPublicKeyInfo = p.key.Raw
	cert.Version = p.version + 1
	cert.SerialNumber = serial
	cert.PublicKeyAlgorithm = keyAlgorithm
	cert.PublicKey = key
	cert.Extensions = extensions.original
	cert.UnhandledCriticalExtensions = append(cert.UnhandledCriticalExtensions, extensions.unreadable...)
	cert.Signature = p.signature.Body[min(1, len(p.signature.Body)):]
	return cert, nil
}

// strictCopy holds the fields that crypto/x509 is left to interpret, each in DER.
type strictCopy struct{ algorithm, issuer, validity, subject []byte }

// parse has crypto/x509 read a certificate with these fields. It has a key of no known type,
// which that package skips.
func (c strictCopy) parse(extensions ...[]byte) (*x509.Certificate, error) {
	noKey := ber.Seq(ber.Seq(ber.OID(oidExample)), ber.Bits(nil))
	version3 := ber.Encode(ber.Context, ber.Int(2))
	tbs := ber.Seq(version3, ber.Int(1), c.algorithm, c.issuer, c.validity, c.subject, noKey, ber.Encode(ber.Context+3, ber.Seq(extensions...)))
	return x509.ParseCertificate(ber.Seq(tbs, c.algorithm, ber.Bits(nil)))
}

// oidExample is the arc that X.660 reserves for examples. It names nothing.
const oidExample = "2.999"

// strictName returns a name with each value as a UTF8String. One that is no string is given in hex.
func strictName(name ber.Element) ([]byte, error) {
	var rdns [][]byte
	for rdn := range name.All {
		var pairs [][]byte
		for pair := range rdn.All {
			fields := pair.Children()
			oid := fields.Any().OID()
			value := fields.Any()
			text, ok := Text(value)
			if !ok {
				text = fmt.Sprintf("#%x", value.Raw)
			}
			if smallOID(oid) != nil {
				pairs = append(pairs, ber.Seq(ber.OID(oid), ber.Encode(ber.UTF8String, []byte(text))))
			}
		}
		rdns = append(rdns, ber.Encode(ber.Set, pairs...))
	}
	return ber.Seq(rdns...), name.Err()
}
