package cms_test

import (
	"bytes"
	"crypto/x509"
	"math/big"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/signing"
)

const content = "an invoice\r\nof two lines\n"

func sign(t testing.TB, signer *signing.Signer, at time.Time) *cms.SignedData {
	return must.Get(cms.Sign(t.Context(), signer, certs.Sum(signer.Algorithm().Hash(), []byte(content)), at))
}

func first(der []byte, content string) formats.Signature {
	return must.Get(cms.Parse(der)).Signatures(cms.DigestOf([]byte(content)))[0]
}

func TestOpenSSLAcceptsOurs(t *testing.T) {
	root := testpki.Root("Root")
	for _, algorithm := range signing.All() {
		signer := root.Issue("Signer", algorithm, func(c *x509.Certificate) { c.SerialNumber = new(big.Int).Lsh(big.NewInt(1), 151) }).Signer()
		at := time.Date(2051, 2, 3, 4, 5, 6, 0, time.UTC)
		der := sign(t, signer, at).Bytes()
		if bound := cms.MaxSize(signer); len(der) > bound || len(der) < bound-500 {
			t.Errorf("%s: %d bytes against a bound of %d", algorithm, len(der), bound)
		}
		files := testssl.Files{"sig": der, "doc": []byte(content), "root": testpki.PEM(root.Cert)}
		if algorithm != signing.EdDSA { // which OpenSSL 3.0 lacks in CMS
			testssl.Run(t, files, "cms -verify -cades -binary -inform DER -in sig -content doc -CAfile root -purpose any")
		}
		if again := testssl.Run(t, files, "cms -cmsout -inform DER -in sig -outform DER"); !bytes.Equal(again, der) {
			t.Errorf("%s: the encoding is not DER", algorithm)
		}
		sig := first(der, content)
		if err := sig.Check(t.Context(), sig.Certificate.PublicKey); err != nil || sig.Algorithm != algorithm || !sig.ClaimedTime.Equal(at) {
			t.Errorf("%s: read as %s at %v: %v", algorithm, sig.Algorithm, sig.ClaimedTime, err)
		}
	}
}

func TestNoSigningTimeUnlessAsked(t *testing.T) {
	der := sign(t, testpki.Signer(signing.ES256), time.Time{}).Bytes()
	text := testssl.Run(t, testssl.Files{"sig": der}, "cms -cmsout -print -inform DER -in sig")
	if bytes.Contains(text, []byte("signingTime")) || !bytes.Contains(text, []byte("signingCertificateV2")) {
		t.Errorf("wrong attributes:\n%s", text)
	}
}

func TestReadsOpenSSL(t *testing.T) {
	id := testpki.Root("Root").Issue("Signer", signing.PS256, func(c *x509.Certificate) { c.SubjectKeyId = []byte{1, 2, 3} })
	files := testssl.Files{"doc": []byte(content), "cert": testpki.PEM(id.Cert), "key": testssl.KeyAndChain(t, id)}
	for args, want := range map[string]signing.Algorithm{
		"":                                     signing.RS256,
		"-cades -md sha512":                    signing.RS512,
		"-stream -nodetach":                    signing.RS256,
		"-keyid":                               signing.RS256,
		"-noattr":                              signing.RS256,
		"-keyopt rsa_padding_mode:pss":         signing.PS256,
		"-noattr -keyopt rsa_padding_mode:pss": signing.PS256,
		"-cades -md sha1":                      "RSA-SHA1",
	} {
		der := append(testssl.Run(t, files, "cms -sign -binary -in doc -signer cert -inkey key -outform DER "+args), 0, 0, 0)
		intact, changed := fault.Code(""), fault.InvalidSignature
		if want.Scheme() == 0 {
			intact, changed = fault.DisallowedAlgorithm, fault.DisallowedAlgorithm
		}
		for text, code := range map[string]fault.Code{content: intact, content + ".": changed} {
			// Writing it again must not disturb what is signed.
			sig := first(must.Get(cms.Parse(der)).Bytes(), text)
			if err := sig.Check(t.Context(), id.Cert.PublicKey); fault.CodeOf(err) != code || sig.Algorithm != want {
				t.Errorf("%q: %s, %v; want %s, %q", args, sig.Algorithm, err, want, code)
			}
		}
	}
}

func TestUnusualSigners(t *testing.T) {
	for key, options := range map[string]string{"rsa-pss": " -keyopt rsa_padding_mode:pss", "ec -pkeyopt ec_paramgen_curve:brainpoolP384r1": ""} {
		files := testssl.Files{"doc": []byte(content), "id": testssl.Run(t, nil, "req -x509 -nodes -keyout - -subj /CN=Signer -set_serial -77 -newkey "+key)}
		sig := first(testssl.Run(t, files, "cms -sign -cades -binary -in doc -outform DER -signer id"+options), content)
		if sig.Err != nil {
			t.Fatalf("%s: %v", key, sig.Err)
		}
		if err := sig.Check(t.Context(), sig.Certificate.PublicKey); err != nil {
			t.Errorf("%s: %v", key, err)
		}
	}
}

func BenchmarkSign(b *testing.B) {
	signer := testpki.Signer(signing.ES256)
	b.ReportAllocs()
	for b.Loop() {
		sign(b, signer, time.Time{}).Bytes()
	}
}
