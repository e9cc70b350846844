package trust_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"io"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

func written(write func(io.Writer) error) *bytes.Reader {
	var b bytes.Buffer
	if err := write(&b); err != nil {
		panic(err)
	}
	return bytes.NewReader(b.Bytes())
}

// TestLongTermDocuments follows real documents, timestamps and revocation data over the years.
func TestLongTermDocuments(t *testing.T) {
	for name, format := range map[string]struct {
		input  *bytes.Reader
		sign   formats.SignFunc
		extend formats.ExtendFunc
		parse  formats.ParseFunc
	}{
		"pades": {bytes.NewReader(sample.Invoice{}.PDF()), pades.Sign, pades.Extend, pades.Parse},
		"xades": {bytes.NewReader([]byte("<Invoice><Total>100</Total></Invoice>")), xades.Sign, xades.Extend, xades.Parse},
	} {
		t.Run(name, func(t *testing.T) {
			rig := testtsa.New(t)
			rig.SetTime(day(-1000))
			alice := rig.Issue("Alice", signing.ES256)
			brief := rig.Authority(rig.IssueTSA("Brief TSA")) // like Alice's, its certificate lasts a year
			v := trust.Verifier{Policy: trust.Pin(alice.Cert).WithTimestampAuthorities(rig.Root.Cert)}
			sign := func(level formats.Level, tsa formats.Timestamper) *bytes.Reader {
				opts := rig.Options(level)
				opts.Timestamper = tsa
				return written(func(w io.Writer) error {
					_, err := format.sign(t.Context(), w, format.input, alice.Signer(), opts)
					return err
				})
			}
			extend := func(src *bytes.Reader) *bytes.Reader {
				return written(func(w io.Writer) error {
					_, err := format.extend(t.Context(), w, src, rig.Options(formats.BLTA))
					return err
				})
			}
			parse := func(src *bytes.Reader) *formats.Envelope {
				return must.Get(format.parse(t.Context(), src, formats.ParseOptions{}))
			}

			archived, timestamped := sign(formats.BLTA, rig.Authority(rig.TSA)), sign(formats.BT, rig.Authority(rig.TSA))
			got := expect(t, v, parse(archived), trust.Request{}, "").Signatures[0]
			if got.Level != formats.BLTA || !got.ProvenTime.Equal(rig.Now()) || len(got.Warnings) > 0 {
				t.Errorf("got %+v", got)
			}
			expect(t, pinning(alice), parse(archived), trust.Request{}, fault.CertificateExpired)
			expect(t, v, parse(sign(formats.BB, nil)), trust.Request{}, fault.CertificateExpired)

			lapsing := sign(formats.BLTA, brief)
			expect(t, v, parse(lapsing), trust.Request{}, fault.CertificateExpired)
			signedAt := rig.Now()
			rig.SetTime(day(-700))
			expect(t, v, parse(extend(lapsing)), trust.Request{}, "")

			// Our own signer refuses a revoked certificate, so the list joins the envelope afterwards.
			for days, code := range map[int]fault.Code{-1: fault.CertificateRevoked, 1: ""} {
				rig.Revoke(alice.Cert, signedAt.AddDate(0, 0, days))
				doc := parse(timestamped)
				doc.Validation = formats.ValidationData{Certificates: []*x509.Certificate{rig.CA.Cert}, CRLs: [][]byte{rig.CRL(rig.CA)}}
				expect(t, v, doc, trust.Request{}, code)
			}
		})
	}
}

// terse is an authority that leaves its certificates out, as "openssl ts" does unless asked.
type terse struct{ *tsp.Authority }

func (a terse) Timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	token := must.Get(cms.ParseToken(must.Get(a.Authority.Timestamp(ctx, hash, digest))))
	return cms.SignToken(ctx, a.Signer, token.Content, false)
}

// RFC 3161 §2.4.1: without certReq a token holds no certificate.
func TestATokenWithoutItsCertificate(t *testing.T) {
	rig := testtsa.New(t)
	alice, opts := rig.Issue("Alice", signing.ES256), formats.Options{Level: formats.BT, Timestamper: terse{rig.Authority(rig.TSA)}}
	for name, format := range map[string]struct {
		input []byte
		sign  formats.SignFunc
		parse formats.ParseFunc
	}{
		"pades": {sample.Invoice{}.PDF(), pades.Sign, pades.Parse},
		"xades": {[]byte("<Invoice/>"), xades.Sign, xades.Parse},
		"cades": {[]byte("invoice"), cades.SignAttached, cades.Parse},
	} {
		signed := written(func(w io.Writer) error {
			_, err := format.sign(t.Context(), w, bytes.NewReader(format.input), alice.Signer(), opts)
			return err
		})
		for named, want := range map[*x509.Certificate]bool{rig.TSA.Cert: true, rig.Root.Cert: false} {
			v := trust.Verifier{Policy: trust.Pin(alice.Cert).WithTimestampAuthorities(named)}
			got := must.Get(v.Verify(t.Context(), format.parse, signed, formats.ParseOptions{}, trust.Request{}))
			if got.Verdict != trust.Accepted || got.Signatures[0].Timestamps[0].Trusted != want {
				t.Errorf("%s with %s: got %+v", name, named.Subject, got)
			}
		}
	}
}

func BenchmarkVerifyPDF(b *testing.B) {
	rig := testtsa.New(b)
	alice := rig.Issue("Alice", signing.PS256)
	v := trust.Verifier{Policy: trust.Pin(alice.Cert).WithTimestampAuthorities(rig.Root.Cert)}
	for _, level := range []formats.Level{formats.BB, formats.BLTA} {
		signed := written(func(w io.Writer) error {
			_, err := pades.Sign(b.Context(), w, bytes.NewReader(sample.Invoice{}.PDF()), alice.Signer(), rig.Options(level))
			return err
		})
		b.Run(string(level), func(b *testing.B) {
			for b.Loop() {
				if err := must.Get(v.Verify(b.Context(), pades.Parse, signed, formats.ParseOptions{}, trust.Request{})).Err(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
