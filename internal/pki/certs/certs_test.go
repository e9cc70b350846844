package certs_test

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"software.sslmate.com/src/go-pkcs12"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/signing"
)

func TestUnusualCertificates(t *testing.T) {
	for name, c := range map[string]struct{ args, serial string }{
		"PSS key, longest salt": {"-newkey rsa-pss -sigopt rsa_pss_saltlen:max", "7"},
		"brainpoolP256r1":       {"-newkey ec -pkeyopt ec_paramgen_curve:brainpoolP256r1", "7"},
		"brainpoolP384r1":       {"-newkey ec -pkeyopt ec_paramgen_curve:brainpoolP384r1 -sha384", "7"},
		"brainpoolP512r1":       {"-newkey ec -pkeyopt ec_paramgen_curve:brainpoolP512r1 -sha512", "-129"},
		"negative serial":       {"-newkey ed25519", "-300"},
	} {
		t.Run(name, func(t *testing.T) {
			files := testssl.Files{"pem": testssl.Run(t, nil, "req -x509 -nodes -keyout - -subj /CN=Root -set_serial "+c.serial+" "+c.args)}
			der := testssl.Run(t, files, "x509 -in pem -outform DER")
			cert, err := certs.Parse(der)
			if err != nil {
				t.Fatal(err)
			}
			spki := testssl.Run(t, files, "pkey -in pem -pubout -outform DER")
			if !bytes.Equal(cert.Raw, der) || !bytes.Contains(der, cert.RawTBSCertificate) || !bytes.Equal(cert.RawSubjectPublicKeyInfo, spki) {
				t.Error("a Raw field is not the certificate's own")
			}
			if cert.SerialNumber.String() != c.serial {
				t.Errorf("serial is %v", cert.SerialNumber)
			}
			if err := certs.CheckIssued(cert, cert); err != nil {
				t.Error(err)
			}
			forged := bytes.ReplaceAll(der, []byte("Root"), []byte("Boot"))
			if err := certs.CheckSigned(forged, cert); fault.CodeOf(err) != fault.InvalidSignature {
				t.Errorf("a changed certificate gave %v", err)
			}
		})
	}
}

func TestCheckIssuedRefuses(t *testing.T) {
	root := testpki.Root("Root")
	leaf := root.Issue("Leaf", signing.ES256)
	weak, err := certs.Load(testssl.Run(t, nil, "req -x509 -nodes -keyout key -subj /CN=Old -sha1 -newkey ec -pkeyopt ec_paramgen_curve:P-256"))
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		cert, issuer *x509.Certificate
		want         fault.Code
	}{
		"namesake":     {leaf.Cert, testpki.Root("Root").Cert, fault.InvalidSignature},
		"other name":   {leaf.Cert, testpki.Root("Other").Cert, fault.UntrustedSigner},
		"no authority": {leaf.Issue("Child", signing.ES256).Cert, leaf.Cert, fault.UntrustedSigner},
		"SHA-1":        {weak[0], weak[0], fault.DisallowedAlgorithm},
	} {
		if err := certs.CheckIssued(c.cert, c.issuer); fault.CodeOf(err) != c.want {
			t.Errorf("%s: got %v, want %s", name, err, c.want)
		}
	}
}

func TestLoadAndOrder(t *testing.T) {
	leaf := testpki.Root("Root").Issue("CA", signing.ES256, testpki.AsCA).Issue("Leaf", signing.ES256)
	mixed := []*x509.Certificate{leaf.Chain[2], testpki.Root("Root").Cert, leaf.Cert, leaf.Chain[1], leaf.Cert}
	text := string(testpki.PEM(mixed...))
	files := testssl.Files{"pem": []byte(text)}
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	bundle := testssl.Run(t, files, "crl2pkcs7 -nocrl -certfile pem -outform DER")
	for name, data := range map[string]string{
		"PEM":        text,
		"Notepad":    "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n"),
		"UTF-16":     wide,
		"pasted":     "0 s:Leaf\n" + strings.ReplaceAll(text, "\n", " \n    ") + "Regards",
		"one line":   strings.ReplaceAll(text, "\n", ""),
		"DER":        string(slices.Concat(leaf.Chain[1].Raw, leaf.Cert.Raw, leaf.Chain[2].Raw)) + "\n",
		"PKCS#7":     string(bundle),
		"PKCS#7 PEM": string(testssl.Run(t, files, "crl2pkcs7 -nocrl -certfile pem")),
		"base64":     base64.StdEncoding.EncodeToString(bundle),
	} {
		pool, err := certs.Load([]byte(data))
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if chain, err := certs.Order(leaf.Key.Public(), pool); !slices.EqualFunc(chain, leaf.Chain, (*x509.Certificate).Equal) {
			t.Errorf("%s: chain of %d, %v", name, len(chain), err)
		}
	}
	if _, err := certs.Order(testpki.Root("Other").Key.Public(), mixed); fault.CodeOf(err) != fault.CertificateMismatch {
		t.Errorf("a stranger's key gave %v", err)
	}
	for data, want := range map[string]string{
		"":                          "empty",
		"hello":                     "no certificate",
		text[:len(text)-40]:         "cut short",
		string(leaf.Cert.Raw[:200]): "damaged",
		string(testssl.Run(t, files, "genpkey -algorithm ed25519")): "holds a key",
	} {
		if _, err := certs.Load([]byte(data)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestLoadPKCS12(t *testing.T) {
	leaf := testpki.Root("Root").Issue("Leaf", signing.ES256)
	withKey, _ := pkcs12.Modern.Encode(leaf.Key, leaf.Cert, leaf.Chain[1:], "sésame")
	store, _ := pkcs12.Modern.EncodeTrustStore(leaf.Chain, "sésame")
	for _, file := range [][]byte{withKey, store} {
		if got, err := certs.LoadPKCS12(file, "sésame"); !slices.EqualFunc(got, leaf.Chain, (*x509.Certificate).Equal) {
			t.Errorf("%d certificates, %v", len(got), err)
		}
		if _, err := certs.LoadPKCS12(file, "wrong"); fault.CodeOf(err) != fault.PasswordRequired {
			t.Errorf("a wrong password gave %v", err)
		}
	}
}

func TestName(t *testing.T) {
	pair := func(oid string, tag byte, value string) []byte {
		return ber.Seq(ber.OID(oid), ber.Encode(tag, []byte(value)))
	}
	rdn := func(pairs ...[]byte) []byte { return ber.Encode(ber.Set, pairs...) }
	raw := ber.Seq(
		rdn(pair("2.5.4.3", ber.UTF8String, "#Müller, S.L. ")),
		rdn(pair("2.5.4.11", 0x14, "Espa\xf1a"), pair("2.5.4.11", 0x1e, "\x04\x16")),
		rdn(pair("2.5.4.97", 0x13, "V1")),
		rdn(pair("2.5.4.6", 0x13, "ES")))
	if got, want := certs.Name(raw), `C=ES,2.5.4.97=#13025631,OU=España+OU=Ж,CN=\#Müller\, S.L.\ `; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	printable, other := ber.Seq(rdn(pair("2.5.4.3", 0x13, "A  b"))), ber.Seq(rdn(pair("2.5.4.3", ber.UTF8String, "a B")))
	if !certs.SameName(printable, other) || certs.SameName(printable, raw) {
		t.Error("names must match across string types and case, and not otherwise")
	}
}

func FuzzLoad(f *testing.F) {
	root := testpki.Root("Root").Cert
	f.Add(root.Raw)
	f.Add(testpki.PEM(root))
	f.Add(base64.StdEncoding.AppendEncode(nil, root.Raw))
	bundle := ber.Seq(ber.Int(1), ber.Encode(ber.Set), ber.Seq(), ber.Encode(ber.Context, root.Raw))
	f.Add(ber.Seq(ber.OID("1.2.840.113549.1.7.2"), ber.Encode(ber.Context, bundle)))
	f.Fuzz(func(t *testing.T, data []byte) {
		found, err := certs.Load(data)
		if (err == nil) != (len(found) > 0) {
			t.Fatalf("%d certificates with error %v", len(found), err)
		}
		for _, cert := range found {
			certs.Name(cert.RawIssuer)
			certs.Chain(cert, found)
		}
	})
}
