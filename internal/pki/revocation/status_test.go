package revocation_test

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

// ask returns a responder's answer to a GET request about cert.
func ask(t testing.TB, responder *revocation.Responder, cert *x509.Certificate) []byte {
	request, err := ocsp.CreateRequest(cert, responder.Issuer, nil)
	if err != nil {
		t.Fatal(err)
	}
	w := httptest.NewRecorder()
	responder.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/"+url.PathEscape(base64.StdEncoding.EncodeToString(request)), nil))
	return w.Body.Bytes()
}

func responses(der ...[]byte) formats.ValidationData { return formats.ValidationData{OCSP: der} }
func lists(der ...[]byte) formats.ValidationData     { return formats.ValidationData{CRLs: der} }

func damaged(der []byte, at int) []byte {
	der = bytes.Clone(der)
	der[at] ^= 1
	return der
}

func TestCheck(t *testing.T) {
	rig, now, day := testtsa.New(t), time.Now(), 24*time.Hour
	good, revoked := rig.Issue("Good", signing.ES256), rig.Issue("Revoked", signing.ES256).Cert
	expired := rig.Issue("Expired", signing.ES256, func(c *x509.Certificate) { c.NotAfter = now.Add(-time.Hour) }).Cert
	stranger := rig.CA.Issue("Never Issued", signing.ES256).Cert
	answer := func(signer *testpki.Identity, cert *x509.Certificate) []byte {
		return ask(t, rig.OCSP(rig.CA, signer), cert)
	}
	before := answer(rig.CA, revoked)
	rig.Revoke(revoked, now.Add(-time.Hour))

	foreign := rig.Root.Issue("Foreign", signing.ES256, testtsa.AsResponder)
	lapsed := rig.CA.Issue("Lapsed", signing.ES256, testtsa.AsResponder, func(c *x509.Certificate) { c.NotAfter = now.Add(-time.Hour) })
	stolen := rig.Issue("Stolen", signing.PS256, testtsa.AsResponder)
	rig.Revoke(stolen.Cert, now.Add(-time.Hour))
	extension := func(last int, critical bool, value []byte) pkix.Extension {
		return pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, last}, Critical: critical, Value: value}
	}
	partition := func(url string) []byte {
		return rig.CRL(rig.CA, extension(28, true, ber.Seq(ber.Encode(ber.Context, ber.Encode(ber.Context, ber.Encode(ber.Primitive+6, []byte(url)))))))
	}
	crl, yes := rig.CRL(rig.CA), []byte{0xff}

	const unknown = fault.RevocationUnknown
	for name, c := range map[string]struct {
		cert *x509.Certificate
		data formats.ValidationData
		at   time.Duration
		want fault.Code
	}{
		"no data":                   {good.Cert, lists(), 0, unknown},
		"needs none":                {rig.Responder.Cert, lists(), 0, ""},
		"by the issuer":             {good.Cert, responses(answer(rig.CA, good.Cert)), 0, ""},
		"by a PSS responder":        {good.Cert, responses(answer(stolen, good.Cert)), 0, ""},
		"issued later":              {good.Cert, responses(answer(rig.Responder, good.Cert)), -day / 2, ""},
		"stale response":            {good.Cert, responses(answer(rig.Responder, good.Cert)), 2 * day, unknown},
		"another's response":        {revoked, responses(answer(rig.CA, good.Cert)), 0, unknown},
		"changed response":          {good.Cert, responses(damaged(answer(rig.CA, good.Cert), 230)), 0, unknown},
		"by a mere signer":          {stranger, responses(answer(good, good.Cert), answer(good, stranger)), 0, unknown},
		"by the subject itself":     {good.Cert, responses(answer(good, good.Cert)), 0, unknown},
		"by another CA's responder": {good.Cert, responses(answer(foreign, good.Cert)), 0, unknown},
		"by a lapsed responder":     {good.Cert, responses(answer(lapsed, good.Cert)), 0, unknown},
		"not known":                 {stranger, responses(answer(rig.CA, stranger)), 0, unknown},
		"revoked outweighs good":    {revoked, responses(before, answer(rig.CA, revoked)), 0, fault.CertificateRevoked},
		"revoked afterwards":        {revoked, responses(answer(rig.CA, revoked)), -2 * time.Hour, ""},
		"by a revoked responder":    {good.Cert, formats.ValidationData{OCSP: [][]byte{answer(stolen, good.Cert)}, CRLs: [][]byte{rig.CRL(rig.CA, extension(27, true, ber.Int(1)))}}, 0, unknown},
		"not listed":                {good.Cert, lists(nil, crl), 0, ""},
		"listed":                    {revoked, lists(crl), 0, fault.CertificateRevoked},
		"listed in a stale CRL":     {revoked, lists(crl), 8 * day, fault.CertificateRevoked},
		"stale CRL":                 {good.Cert, lists(crl), 8 * day, unknown},
		"changed CRL":               {good.Cert, lists(damaged(crl, len(crl)-1)), 0, unknown},
		"another CA's CRL":          {good.Cert, lists(rig.CRL(rig.Root)), 0, unknown},
		"its partition":             {good.Cert, lists(partition(rig.URL + "/ca/crl")), 0, ""},
		"another partition":         {good.Cert, lists(partition(rig.URL + "/ca/crl2")), 0, unknown},
		"CRL of CAs only":           {good.Cert, lists(rig.CRL(rig.CA, extension(28, true, ber.Seq(ber.Encode(ber.Primitive+2, yes))))), 0, unknown},
		"unknown critical":          {good.Cert, lists(rig.CRL(rig.CA, extension(99, true, ber.Int(1)))), 0, unknown},
		"CRL after expiry":          {expired, lists(crl), -2 * time.Hour, unknown},
		"CRL that keeps expired":    {expired, lists(rig.CRL(rig.CA, extension(60, false, ber.Time(now.Add(-day))))), -2 * time.Hour, ""},
	} {
		if err := revocation.Check(c.cert, rig.CA.Cert, c.data, now.Add(c.at)); fault.CodeOf(err) != c.want {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestOpenSSLAcceptsOurResponder(t *testing.T) {
	rig := testtsa.New(t)
	files := testssl.Files{"root": testpki.PEM(rig.Root.Cert, rig.CA.Cert), "ca": testpki.PEM(rig.CA.Cert)}
	revoked := rig.Issue("Revoked", signing.ES256).Cert
	rig.Revoke(revoked, time.Now())
	files["a"], files["b"], files["c"] = testpki.PEM(rig.Issue("Good", signing.ES256).Cert), testpki.PEM(revoked), testpki.PEM(rig.CA.Issue("Other", signing.ES256).Cert)
	const question = "ocsp -issuer ca -cert a -sha256 -cert b -cert c "
	files["request"] = testssl.Run(t, files, question+"-reqout -")
	w := httptest.NewRecorder()
	rig.OCSP(rig.CA, rig.Responder).ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(files["request"])))
	files["response"] = w.Body.Bytes()
	testssl.Run(t, files, "ocsp -reqin request -respin response -CAfile root") // checks the nonce
	text := string(testssl.Run(t, files, question+"-no_nonce -respin response -CAfile root"))
	for _, want := range []string{"a: good", "b: revoked", "keyCompromise", "c: unknown"} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in\n%s", want, text)
		}
	}
}

func TestReadsOpenSSLResponder(t *testing.T) {
	rig := testtsa.New(t)
	cert := rig.Issue("Signer", signing.ES256).Cert
	files := testssl.Files{
		"ca": testpki.PEM(rig.CA.Cert), "cert": testpki.PEM(cert),
		"responder": testssl.KeyAndChain(t, rig.CA.Issue("Responder", signing.PS256, testtsa.AsResponder)),
	}
	files["request"] = testssl.Run(t, files, "ocsp -issuer ca -cert cert -reqout -")
	for state, want := range map[string]fault.Code{"V\t491231000000Z\t": "", "R\t491231000000Z\t200101000000Z": fault.CertificateRevoked} {
		files["index"] = fmt.Appendf(nil, "%s\t%X\tunknown\t/CN=Signer\n", state, cert.SerialNumber.Bytes())
		for _, options := range []string{"-ndays 1", "-resp_key_id -rsigopt rsa_padding_mode:pss"} {
			data := responses(testssl.Run(t, files, "ocsp -index index -CA ca -rsigner responder -reqin request -respout - "+options))
			if err := revocation.Check(cert, rig.CA.Cert, data, time.Now()); fault.CodeOf(err) != want || !revocation.Mentions(data, cert) {
				t.Errorf("%s: got %v, want %q", options, err, want)
			}
		}
	}
}

func FuzzCheck(f *testing.F) {
	rig := testtsa.New(f)
	cert := rig.Issue("Signer", signing.ES256).Cert
	rig.Revoke(cert, time.Now().Add(-time.Hour))
	responder := rig.OCSP(rig.CA, rig.Responder)
	request, _ := ocsp.CreateRequest(cert, rig.CA.Cert, nil)
	f.Add(request)
	f.Add(ask(f, responder, cert))
	f.Add(rig.CRL(rig.CA))
	f.Fuzz(func(t *testing.T, der []byte) {
		data := formats.ValidationData{OCSP: [][]byte{der}, CRLs: [][]byte{der}}
		revocation.Mentions(data, cert)
		responder.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(der)))
		if revocation.Check(cert, rig.CA.Cert, data, time.Now()) == nil {
			t.Fatal("a revoked certificate was found good")
		}
	})
}
