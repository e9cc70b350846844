package certs_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/signing"
)

// The places of the fields in a TBSCertificate.
const (
	serialField = iota + 1
	algorithmField
	_
	validityField
	subjectField
	keyField
	extensionsField
)

// reissued returns a certificate with one field replaced, and signed again.
func reissued(cert *x509.Certificate, issuer *testpki.Identity, field int, value []byte) []byte {
	var fields [][]byte
	for e := range ber.NewReader(cert.RawTBSCertificate).Any().All {
		fields = append(fields, e.Raw)
	}
	algorithm := fields[algorithmField]
	fields[field] = value
	tbs := ber.Seq(fields...)
	return ber.Seq(tbs, algorithm, ber.Bits(must.Get(issuer.Key.Sign(rand.Reader, certs.Sum(crypto.SHA256, tbs), crypto.SHA256))))
}

func nameWith(oid string, tag byte, value string) []byte {
	return ber.Seq(ber.Encode(ber.Set, ber.Seq(ber.OID(oid), ber.Encode(tag, []byte(value)))))
}

func extension(oid string, critical byte, value []byte) []byte {
	return ber.Seq(ber.OID(oid), ber.Encode(ber.Boolean, []byte{critical}), ber.Octets(value))
}

func extensions(list ...[]byte) []byte { return ber.Encode(ber.Context+3, ber.Seq(list...)) }

func TestOdditiesThatX509Refuses(t *testing.T) {
	root := testpki.Root("Root")
	leaf := root.Issue("Leaf", signing.RS256)
	modulus := leaf.Key.Public().(*rsa.PublicKey).N.Bytes()
	rsaKey := func(algorithm, modulus []byte) []byte {
		return ber.Seq(algorithm, ber.Bits(ber.Seq(ber.Encode(ber.Integer, modulus), ber.Int(65537))))
	}
	const rsaOID, uuidOID = "1.2.840.113549.1.1.1", "2.25.329800735698586629295641978511506172918"
	usualRSA := ber.Seq(ber.OID(rsaOID), ber.Encode(ber.Null))
	text := func(tag byte, s string) []byte { return ber.Encode(tag, []byte(s)) }
	usage := extension("2.5.29.15", 1, text(ber.BitString, "\x06\xC1"))
	policy := ber.Seq(ber.OID("1.2.3"))
	for name, c := range map[string]struct {
		field int
		value []byte
		holds func(*x509.Certificate) bool
	}{
		"negative modulus":      {field: keyField, value: rsaKey(usualRSA, modulus)},
		"padded modulus":        {field: keyField, value: rsaKey(usualRSA, append([]byte{0, 0}, modulus...))},
		"key without NULL":      {field: keyField, value: rsaKey(ber.Seq(ber.OID(rsaOID)), append([]byte{0}, modulus...))},
		"padded serial":         {serialField, text(ber.Integer, "\x00\x00\x07"), func(c *x509.Certificate) bool { return c.SerialNumber.Int64() == 7 }},
		"long length":           {field: serialField, value: []byte{ber.Integer, 0x81, 1, 7}},
		"NULL in one algorithm": {field: algorithmField, value: ber.Seq(ber.OID("1.2.840.10045.4.3.2"), ber.Encode(ber.Null))},
		"fraction of a second": {validityField, ber.Seq(text(ber.GeneralizedTime, "20200101000000.5Z"), text(ber.UTCTime, "4001010000Z")),
			func(c *x509.Certificate) bool { return c.NotAfter.Year() == 2040 }},
		"PrintableString":   {subjectField, nameWith("2.5.4.3", 0x13, "a_b@c"), func(c *x509.Certificate) bool { return c.Subject.CommonName == "a_b@c" }},
		"Latin-1 as UTF-8":  {subjectField, nameWith("2.5.4.3", ber.UTF8String, "M\xfcller"), func(c *x509.Certificate) bool { return c.Subject.CommonName == "Müller" }},
		"UniversalString":   {subjectField, nameWith("2.5.4.3", 0x1c, "\x00\x00\x04\x16"), func(c *x509.Certificate) bool { return c.Subject.CommonName == "Ж" }},
		"odd serial name":   {field: subjectField, value: nameWith("2.5.4.5", 0x13, "PNO_1")},
		"odd mail address":  {field: subjectField, value: nameWith("1.2.840.113549.1.9.1", 0x16, "ü@example.com")},
		"unique identifier": {field: subjectField, value: nameWith("2.5.4.45", ber.BitString, "\x00abc")},
		"postal address":    {field: subjectField, value: nameWith("2.5.4.16", ber.Sequence, "\x0c\x01a")},
		"loose key usage":   {extensionsField, extensions(usage, usage), func(c *x509.Certificate) bool { return c.KeyUsage == 3 }},
		"critical key id":   {extensionsField, extensions(extension("2.5.29.14", 0xFF, ber.Octets([]byte{1}))), func(c *x509.Certificate) bool { return len(c.SubjectKeyId) == 1 }},
		"broken CRL points": {field: extensionsField, value: extensions(extension("2.5.29.31", 0, []byte("junk")))},
		"policy twice":      {extensionsField, extensions(extension("2.5.29.32", 0, ber.Seq(policy, policy))), func(c *x509.Certificate) bool { return len(c.Policies) == 1 }},
		"UUID extension":    {field: extensionsField, value: extensions(extension(uuidOID, 0, nil))},
		"UUID key purpose": {extensionsField, extensions(extension("2.5.29.37", 0, ber.Seq(ber.OID(uuidOID)))),
			func(c *x509.Certificate) bool { return len(c.UnknownExtKeyUsage) == 1 }},
		"one bad alternative name": {extensionsField, extensions(extension("2.5.29.17", 0, ber.Seq(text(0x81, "ü@example.com"), text(0x82, "example.com")))),
			func(c *x509.Certificate) bool { return slices.Equal(c.DNSNames, []string{"example.com"}) }},
	} {
		t.Run(name, func(t *testing.T) {
			der := reissued(leaf.Cert, root, c.field, c.value)
			if _, err := x509.ParseCertificate(der); err == nil {
				t.Error("crypto/x509 accepts it, so the case tests nothing")
			}
			cert, err := certs.Parse(append(der, 0, 0))
			must.Succeed(t, err)
			must.Succeed(t, certs.CheckIssued(cert, root.Cert))
			if !bytes.Equal(cert.Raw, der) || !certs.HasKey(cert, leaf.Key.Public()) || len(cert.UnhandledCriticalExtensions) > 0 || c.holds != nil && !c.holds(cert) {
				t.Errorf("it was misread: %+v", cert)
			}
			if typed, err := dn.ParseExisting(dn.Format(cert.RawSubject)); err != nil || !certs.SameName(typed, cert.RawSubject) {
				t.Errorf("subject %s cannot be enrolled: %v", dn.Format(cert.RawSubject), err)
			}
			must.Code(t, certs.CheckSigned(bytes.Replace(der, []byte("Root"), []byte("Boot"), 1), root.Cert), fault.InvalidSignature)
		})
	}
}

func TestALimitThatCannotBeReadIsNotDropped(t *testing.T) {
	root := testpki.Root("Root")
	usage := func(bits byte) []byte { return extension("2.5.29.15", 0, ber.Bits([]byte{bits})) }
	for _, list := range [][]byte{extensions(extension("2.5.29.15", 0, []byte("junk"))), extensions(usage(0x80), usage(0x04))} {
		cert := must.Get(certs.Parse(reissued(root.Cert, root, extensionsField, list)))
		if len(cert.UnhandledCriticalExtensions) != 1 {
			t.Errorf("the unhandled extensions are %v", cert.UnhandledCriticalExtensions)
		}
	}
}

func TestAnUnreadableCertificateSaysWhy(t *testing.T) {
	root := testpki.Root("Root")
	offCurve := slices.Clone(root.Cert.RawSubjectPublicKeyInfo)
	offCurve[len(offCurve)-1] ^= 1
	for want, der := range map[string][]byte{
		"not a point of its curve": reissued(root.Cert, root, keyField, offCurve),
		"validity period":          reissued(root.Cert, root, validityField, ber.Seq(ber.Int(1))),
		"subject's name":           reissued(root.Cert, root, subjectField, ber.Seq(ber.Encode(ber.Set, ber.Seq()))),
		"two different signature":  reissued(root.Cert, root, algorithmField, certs.AlgorithmID(signing.ES384)),
		"other data follows":       append(slices.Clone(root.Cert.Raw), 1),
	} {
		if _, err := certs.Parse(der); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestEveryFormOfAnEllipticCurveKey(t *testing.T) {
	for _, curve := range []string{"prime256v1", "secp521r1", "brainpoolP256r1", "brainpoolP384t1"} {
		files := testssl.Files{"key": testssl.Run(t, nil, "ecparam -genkey -noout -name "+curve)}
		want := must.Get(certs.ParsePublicKey(testssl.Run(t, files, "ec -in key -pubout -outform DER"))).(*ecdsa.PublicKey)
		for _, form := range []string{"-conv_form compressed", "-conv_form hybrid -param_enc explicit"} {
			got, err := certs.ParsePublicKey(testssl.Run(t, files, "ec -in key -pubout -outform DER "+form))
			if err != nil || !want.Equal(got) {
				t.Errorf("%s %s: %v", curve, form, err)
			}
		}
	}
}

func TestUnusualSignatureValues(t *testing.T) {
	root := testpki.Root("Root")
	digest := certs.Sum(crypto.SHA256, []byte("invoice"))
	r, s, err := ecdsa.Sign(rand.Reader, root.Key.(*ecdsa.PrivateKey), digest)
	must.Succeed(t, err)
	rsaKey := root.Issue("Leaf", signing.RS256).Key
	for name, c := range map[string]struct {
		algorithm, signature []byte
		key                  crypto.PublicKey
	}{
		"plain ECDSA": {ber.Seq(ber.OID("0.4.0.127.0.7.1.1.4.1.3")), append(r.FillBytes(make([]byte, 32)), s.FillBytes(make([]byte, 32))...), root.Key.Public()},
		"no NULL":     {certs.AlgorithmID(signing.RS256), must.Get(rsaKey.Sign(nil, ber.Seq(certs.HashID(crypto.SHA256), ber.Octets(digest)), crypto.Hash(0))), rsaKey.Public()},
	} {
		t.Run(name, func(t *testing.T) {
			method := certs.ReadMethod(ber.NewReader(c.algorithm).Any(), 0)
			must.Succeed(t, method.Verify(c.key, strings.NewReader("invoice"), c.signature))
			must.Code(t, method.Verify(c.key, strings.NewReader("forgery"), c.signature), fault.InvalidSignature)
		})
	}
}

func FuzzParse(f *testing.F) {
	root := testpki.Root("Root")
	f.Add(append(slices.Clone(root.Cert.Raw), 0))
	f.Add(reissued(root.Cert, root, extensionsField, extensions(extension("2.5.29.17", 1, ber.Seq(ber.Encode(0x87, []byte{1}))))))
	f.Fuzz(func(t *testing.T, der []byte) {
		cert, err := certs.Parse(der)
		if err == nil && (!bytes.HasPrefix(der, cert.Raw) || !bytes.Contains(cert.Raw, cert.RawTBSCertificate)) {
			t.Fatal("a Raw field is not the certificate's own")
		}
	})
}

func TestTheCRLOfAnOddlyNamedIssuer(t *testing.T) {
	root := testpki.Root("Root")
	issuer := must.Get(certs.Parse(reissued(root.Cert, root, subjectField, nameWith("2.5.4.3", 0x13, "a_b@c"))))
	entry := x509.RevocationListEntry{SerialNumber: root.Cert.SerialNumber, RevocationTime: root.Cert.NotBefore}
	template := &x509.RevocationList{Number: root.Cert.SerialNumber, RevokedCertificateEntries: []x509.RevocationListEntry{entry}}
	list, err := certs.ParseCRL(must.Get(x509.CreateRevocationList(rand.Reader, template, issuer, root.Key)))
	must.Succeed(t, err)
	must.Succeed(t, certs.CheckSigned(list.Raw, issuer))
	if !bytes.Equal(list.RawIssuer, issuer.RawSubject) || len(list.RevokedCertificateEntries) != 1 {
		t.Errorf("it was misread: %+v", list)
	}
}
