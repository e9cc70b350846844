package main

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ca"
	"github.com/signmill/signmill/internal/pki/dn"
)

// subject is a distinguished name in DER.
type subject struct{ der []byte }

func (s *subject) UnmarshalText(text []byte) (err error) {
	s.der, err = dn.Parse(string(text))
	return err
}

type (
	days  int
	hours int
)

func (d *days) UnmarshalText(text []byte) error  { return parsePeriod((*int)(d), text, 24*3600) }
func (h *hours) UnmarshalText(text []byte) error { return parsePeriod((*int)(h), text, 3600) }

// parsePeriod reads a count of units, where unit is the length of one in seconds.
func parsePeriod(n *int, text []byte, unit int64) (err error) {
	*n, err = strconv.Atoi(string(text))
	if err != nil || *n <= 0 {
		return fmt.Errorf("%q is not a positive integer", text)
	}
	end := time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)
	if int64(*n) > (end.Unix()-time.Now().Unix())/unit {
		return fmt.Errorf("%d reaches past the year 9999, where X.509 dates end", *n)
	}
	return nil
}

// link is a URL to write into a certificate.
type link string

func (l *link) UnmarshalText(text []byte) error {
	u, err := url.Parse(string(text))
	if err != nil || u.Scheme == "" || u.Host == "" && u.Scheme != "ldap" || !isVisibleASCII(string(text)) {
		return fmt.Errorf("%q is not a URL in ASCII, such as http://pki.example.com/ca.crl", text)
	}
	*l = link(text)
	return nil
}

func isVisibleASCII(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' })
}

// alternativeNames is a list such as "DNS:example.com,IP:192.0.2.1".
type alternativeNames struct {
	dns []string
	ips []net.IP
}

func (n *alternativeNames) UnmarshalText(text []byte) error {
	for item := range strings.SplitSeq(string(text), ",") {
		kind, value, _ := strings.Cut(strings.TrimSpace(item), ":")
		ip := net.ParseIP(value)
		switch {
		case kind == "DNS" && isVisibleASCII(value):
			n.dns = append(n.dns, value)
		case kind == "IP" && ip != nil:
			n.ips = append(n.ips, ip)
		default:
			return fmt.Errorf("%q is neither DNS:<name>, in ASCII or its xn-- form, nor IP:<address>", item)
		}
	}
	return nil
}

// artifacts is a list of formats, such as "pades,xades".
type artifacts struct{ names []string }

func (a *artifacts) UnmarshalText(text []byte) error {
	for name := range strings.SplitSeq(string(text), ",") {
		name = strings.TrimSpace(name)
		if !slices.Contains(formats.Names(), name) {
			return fmt.Errorf("%q is not one of %v", name, formats.Names())
		}
		a.names = append(a.names, name)
	}
	return nil
}

// word is a flag's value that may be left out, but not left empty: an unset shell variable must not
// lift a limit.
type word string

func (w *word) UnmarshalText(text []byte) error {
	*w = word(text)
	if strings.TrimSpace(string(text)) == "" {
		return errors.New("the value is empty")
	}
	return nil
}

// issuerFlags are the terms that init and sign share.
type issuerFlags struct {
	AllowKey []ca.KeyType `help:"Also accept these key types: ${enum}." enum:"rsa-3072,rsa-4096,ecdsa-p384,ecdsa-p521,ed25519" placeholder:"TYPE"`
	CRLURL   link         `name:"crl-url" help:"Where the issuer's CRL will be published." placeholder:"URL"`
	OCSPURL  link         `name:"ocsp-url" help:"Where the issuer's OCSP responder answers." placeholder:"URL"`
}

func (f issuerFlags) terms(validity days) ca.Terms {
	return ca.Terms{Days: int(validity), KeyTypes: f.AllowKey, CRLURL: string(f.CRLURL), OCSPURL: string(f.OCSPURL)}
}
