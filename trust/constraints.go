package trust

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

const (
	oidAlternativeName     = "2.5.29.17"
	oidNameConstraints     = "2.5.29.30"
	oidQualifiedStatements = "1.3.6.1.5.5.7.1.3" // they limit nothing
	oidEmailAddress        = "1.2.840.113549.1.9.1"

	// The tags of GeneralName.
	mailName      = ber.Primitive + 1
	dnsName       = ber.Primitive + 2
	directoryName = ber.Context + 4
	uriName       = ber.Primitive + 6
)

// checkConstraints applies what RFC 5280 §6.1 asks of a chain apart from its links and dates.
func checkConstraints(chain []*x509.Certificate) error {
	below := 0 // the authorities between a certificate and the leaf, not counting a change of key
	for i, cert := range chain {
		refuse := func(why string, args ...any) error {
			return fault.New(fault.UntrustedSigner, "certificate %q "+why, append([]any{called(cert)}, args...)...).
				WithHint("have it issued again, or pin the signer's key without an authority")
		}
		for _, id := range cert.UnhandledCriticalExtensions {
			if !understood(cert, id.String()) {
				return refuse("has extension %s, which is critical or damaged, and is not understood", id)
			}
		}
		if (cert.MaxPathLen > 0 || cert.MaxPathLenZero) && i > 0 && below > cert.MaxPathLen {
			return refuse("allows %d authorities below it, and there are %d", cert.MaxPathLen, below)
		}
		if i > 0 && changesKey(cert) {
			continue
		}
		if i > 0 {
			below++
		}
		for _, issuer := range chain[i+1:] {
			if err := checkNames(cert, issuer); err != nil {
				return refuse("breaks the name constraints of %q: %v", called(issuer), err)
			}
		}
	}
	return checkPolicies(chain)
}

// changesKey reports whether an authority issued a certificate under its own name, as it does
// for a new key. RFC 5280 calls that self-issued, and exempts it from several limits.
func changesKey(cert *x509.Certificate) bool { return certs.SameName(cert.RawSubject, cert.RawIssuer) }

// understood reports whether an extension that package x509 did not handle is handled here.
func understood(cert *x509.Certificate, oid string) bool {
	if oid == oidNameConstraints || oid == oidAlternativeName {
		// A second, different copy is not among the Extensions, and would go unread.
		return bytes.Count(cert.RawTBSCertificate, ber.OID(oid)) == 1
	}
	return oid == oidQualifiedStatements
}

// checkNames applies an issuer's name constraints (RFC 5280 §4.2.1.10). Package x509 does not
// read those on directory names, which are the ones that an allowlist of subjects relies on.
func checkNames(cert, issuer *x509.Certificate) error {
	constraints := certs.Extension(issuer, oidNameConstraints).Value
	if constraints == nil {
		return nil
	}
	r := ber.NewReader(constraints)
	fields := r.Enter(ber.Sequence)
	permitted, excluded := subtrees(fields.Optional(ber.Context)), subtrees(fields.Optional(ber.Context+1))
	fields.End()
	names, err := namesOf(cert)
	if err != nil || r.Err() != nil {
		return errors.New("they or its names cannot be read")
	}
	for _, name := range names {
		inside := func(base ber.Element) bool { return name.within(base.Body) }
		allowed, barred := permitted[name.form], excluded[name.form]
		switch {
		case len(allowed)+len(barred) == 0:
		case !slices.Contains([]byte{directoryName, dnsName, mailName, uriName}, name.form), name.form == uriName && name.host() == "":
			return errors.New("it has a constrained name of a form that is not evaluated")
		case len(allowed) > 0 && !slices.ContainsFunc(allowed, inside), slices.ContainsFunc(barred, inside):
			return fmt.Errorf("they do not allow %q", name)
		}
	}
	return nil
}

// subtrees returns the bases in a GeneralSubtrees, by their form.
func subtrees(list ber.Element) map[byte][]ber.Element {
	bases := map[byte][]ber.Element{}
	if list.Present() {
		for subtree := range list.All {
			base := subtree.Children().Any()
			bases[base.Tag] = append(bases[base.Tag], base)
		}
	}
	return bases
}

// generalName is one of the names that a certificate claims.
type generalName struct {
	form  byte
	value []byte
}

func namesOf(cert *x509.Certificate) (names []generalName, err error) {
	if len(cert.RawSubject) > len(ber.Seq()) {
		names = append(names, generalName{directoryName, cert.RawSubject})
	}
	for _, part := range cert.Subject.Names {
		if part.Type.String() == oidEmailAddress {
			names = append(names, generalName{mailName, fmt.Append(nil, part.Value)})
		}
	}
	if others := certs.Extension(cert, oidAlternativeName).Value; others != nil {
		r := ber.NewReader(others)
		for name := range r.Next(ber.Sequence).All {
			names = append(names, generalName{name.Tag, name.Body})
		}
		err = r.Err()
	}
	return names, err
}

func (n generalName) String() string {
	if n.form == directoryName {
		return certs.Name(n.value)
	}
	return string(n.value)
}

// host returns the host of a URI, or "" if it has none.
func (n generalName) host() string {
	uri, err := url.Parse(string(n.value))
	if err != nil {
		return ""
	}
	return strings.ToLower(uri.Hostname())
}

func (n generalName) within(base []byte) bool {
	if n.form == directoryName {
		parts := ber.NewReader(n.value).Enter(ber.Sequence)
		r := ber.NewReader(base)
		for want := range r.Next(ber.Sequence).All {
			if !parts.More() || !certs.SameName(ber.Seq(want.Raw), ber.Seq(parts.Any().Raw)) {
				return false
			}
		}
		return r.Err() == nil
	}
	name := strings.ToLower(string(n.value))
	if n.form == uriName {
		name = n.host()
	}
	domain := strings.ToLower(string(base))
	switch {
	case domain == "" || strings.HasPrefix(domain, "."):
		return strings.HasSuffix(name, domain)
	case n.form == uriName:
		return name == domain
	case n.form == mailName:
		return name == domain || strings.HasSuffix(name, "@"+domain)
	}
	return name == domain || strings.HasSuffix(name, "."+domain)
}
