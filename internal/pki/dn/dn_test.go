package dn_test

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"os/exec"
	"strings"
	"testing"
	"unicode"

	"pgregory.net/rapid"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/internal/testkit/testpki"
)

func TestOpenSSLReadsWhatWasTyped(t *testing.T) {
	for typed, want := range map[string]string{
		`CN=Invoices,O=Acme\, Inc.,C=US`:            "",
		`C=US,O=Backwards,CN=Kept`:                  "",
		`CN=株式会社 請求書,O=Müller & Söhne,L=Αθήνα`:      "",
		`CN=a\+b\;c\"d\\e\<f\>=g,OU=\#1\ ,OU=\ 2`:   "",
		`CN=line\0Abreak\1B[2J`:                     "",
		`emailAddress=a@example.com,DC=pki,DC=test`: "",
		`organizationIdentifier=VATDE-1,OU=bb+CN=a`: "",
		` cn = Spaced , e=a@example.com`:            "CN=Spaced,emailAddress=a@example.com",
		`2.5.4.3=M\C3\BCller`:                       "CN=Müller",
	} {
		if want == "" {
			want = typed
		}
		der, err := dn.Parse(typed)
		if err != nil {
			t.Fatal(err)
		}
		if got := dn.Format(der); got != want {
			t.Errorf("Format = %s, want %s", got, want)
		}
		openssl := exec.Command("openssl", "x509", "-noout", "-subject", "-nameopt", "RFC2253,-esc_msb")
		openssl.Stdin = bytes.NewReader(testpki.PEM(testpki.Root("", func(c *x509.Certificate) { c.RawSubject = der }).Cert))
		if got, err := openssl.Output(); err != nil || string(got) != "subject="+want+"\n" {
			t.Errorf("OpenSSL reads %q, want %s (%v)", got, want, err)
		}
	}
}

func TestRefusalsGiveTheCause(t *testing.T) {
	for typed, cause := range map[string]string{
		"": "empty", " ": "empty", "Acme": "incomplete", "O=Acme, Inc.": "incomplete", "CN=": "no value",
		"/CN=a/O=b": "not a known attribute", "XX=1": "not a known attribute", "7=1": "invalid object identifier",
		"C=Ü": "cannot hold", "CN=\xfc": "not UTF-8", `CN=\FC`: "cannot hold", `CN=a\`: "escaped",
	} {
		_, err := dn.Parse(typed)
		if fault.CodeOf(err) != fault.InvalidRequest || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want %q", typed, err, cause)
		}
	}
}

func TestAnyValueSurvives(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		value := rapid.StringN(1, 12, -1).Draw(t, "value")
		der, _ := asn1.Marshal(pkix.Name{CommonName: value, Organization: []string{value}}.ToRDNSequence())
		if again, err := dn.Parse(dn.Format(der)); err != nil || !bytes.Equal(again, der) {
			t.Fatalf("%s came back as %x, %v", dn.Format(der), again, err)
		}
	})
}

// What Parse takes, Format gives back, and no bytes make Format print a control character.
func FuzzName(f *testing.F) {
	for _, text := range []string{`CN=Invoices,O=Acme\, Inc.,C=US`, `OU=bb+CN=\23a\ `, `2.5.4.3=M\C3\BCller`, "CN=#0c0161", "0\f1\n0\b\x06\x03U\x04\x03\f\x01\x1b"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if shown := dn.Format([]byte(text)); strings.ContainsFunc(shown, unicode.IsControl) {
			t.Fatalf("Format = %q", shown)
		}
		der, err := dn.Parse(text)
		if err != nil {
			return
		}
		if again, err := dn.ParseExisting(dn.Format(der)); err != nil || !certs.SameName(again, der) {
			t.Fatalf("%s came back as %x and not %x, %v", dn.Format(der), again, der, err)
		}
	})
}
