package cades_test

import (
	"bytes"
	"encoding/pem"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

func TestASecondSignerJoins(t *testing.T) {
	rig := testtsa.New(t)
	first, second := rig.Issue("First", signing.RS256), rig.Issue("Second", signing.ES384)
	for name, file := range map[string][]byte{
		"OpenSSL's": streamed(t, []byte(invoice), first),
		"archived":  sign(t, cades.SignAttached, []byte(invoice), first.Signer(), rig.Options(formats.BLTA)),
	} {
		before := must.Get(check(t.Context(), file, nil)).Signatures[0]
		for _, level := range []formats.Level{formats.BB, formats.BT, formats.BLTA} {
			joined := sign(t, cades.Join, file, second.Signer(), rig.Options(level))
			env, err := check(t.Context(), joined, strings.NewReader(invoice))
			if err != nil || len(env.Signatures) != 2 {
				t.Fatalf("%s at %s: %v", name, level, err)
			}
			if env.Signatures[0].Level != before.Level || env.Signatures[1].Level != level || !env.Signatures[1].Certificate.Equal(second.Cert) {
				t.Errorf("%s at %s: got %s and %s", name, level, env.Signatures[0].Level, env.Signatures[1].Level)
			}
			files := testssl.Files{"in": joined, "root": testpki.PEM(rig.Root.Cert)}
			if got := testssl.Run(t, files, "cms -verify -binary -inform DER -CAfile root -purpose any -in in"); string(got) != invoice {
				t.Errorf("%s at %s: OpenSSL extracts %q", name, level, got)
			}
		}
	}
	for want, file := range map[fault.Code][]byte{
		fault.InvalidSignature:    bytes.Replace(streamed(t, []byte(invoice), first), []byte("invoice"), []byte("receipt"), 1),
		fault.UnsupportedDocument: sign(t, cades.Sign, []byte(invoice), first.Signer(), formats.Options{}),
		fault.MalformedDocument:   []byte("Dear customer,"),
	} {
		if _, err := cades.Join(t.Context(), io.Discard, bytes.NewReader(file), second.Signer(), formats.Options{}); fault.CodeOf(err) != want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestEveryLayerIsVerified(t *testing.T) {
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES256)
	content := bytes.Repeat([]byte(invoice), 60_000) // many chunks, and long enough to be skipped by a jump
	for name, wrap := range map[string]func([]byte) []byte{
		"DER": func(inner []byte) []byte { return sign(t, cades.SignAttached, inner, id.Signer(), formats.Options{}) },
		"BER": func(inner []byte) []byte { return streamed(t, inner, id) },
		"PEM": func(inner []byte) []byte {
			return streamed(t, pem.EncodeToMemory(&pem.Block{Type: "PKCS7", Bytes: inner}), id)
		},
	} {
		inner := sign(t, cades.SignAttached, content, id.Signer(), formats.Options{})
		file := wrap(wrap(inner))
		env, err := check(t.Context(), file, bytes.NewReader(content))
		if err != nil || len(env.Signatures) != 3 || !env.Signatures[0].Enclosed || env.Signatures[2].Enclosed {
			t.Fatalf("%s: %v", name, err)
		}
		if _, err := check(t.Context(), file, bytes.NewReader(bytes.ToUpper(content[:len(content)-1]))); fault.CodeOf(err) != fault.InvalidSignature {
			t.Errorf("%s with another payload: %v", name, err)
		}
		broken := wrap(wrap(bytes.Replace(inner, []byte("invoice"), []byte("receipt"), 1)))
		if _, err := check(t.Context(), broken, nil); fault.CodeOf(err) != fault.InvalidSignature {
			t.Errorf("%s with a broken inner layer: %v", name, err)
		}
		if _, err := check(t.Context(), wrap(inner[:len(inner)-9]), nil); fault.CodeOf(err) != fault.MalformedDocument {
			t.Errorf("%s with a cut inner layer: %v", name, err)
		}
	}

	detached := sign(t, cades.Sign, content, id.Signer(), formats.Options{})
	if env, err := check(t.Context(), streamed(t, detached, id), nil); err != nil || len(env.Signatures) != 1 || len(env.Unchecked) != 1 {
		t.Errorf("around a detached signature: %+v, %v", env, err)
	}
	deep := []byte(invoice)
	for range 11 {
		deep = sign(t, cades.SignAttached, deep, id.Signer(), formats.Options{})
	}
	if _, err := check(t.Context(), deep, nil); fault.CodeOf(err) != fault.TooLarge {
		t.Errorf("eleven layers: %v", err)
	}
}

func TestAPayloadIsComparedUnderASignature(t *testing.T) {
	id := testpki.Root("Root").Issue("Signer", signing.ES256)
	unsigned := func(content []byte) []byte {
		encapsulated := ber.Seq(ber.OID("1.2.840.113549.1.7.1"), ber.Encode(ber.Context, ber.Octets(content)))
		signedData := ber.Seq(ber.Int(1), ber.Encode(ber.Set), encapsulated, ber.Encode(ber.Set))
		return ber.Seq(ber.OID(cms.OIDSignedData), ber.Encode(ber.Context, signedData))
	}
	signed := func(content []byte) []byte {
		return sign(t, cades.SignAttached, content, id.Signer(), formats.Options{})
	}
	genuine, forged := []byte("pay 100"), []byte("pay 900")
	v := trust.Verifier{Policy: trust.Pin(id.Cert)}
	for name, c := range map[string]struct {
		file, payload []byte
		want          fault.Code
	}{
		"its own content":         {signed(genuine), genuine, ""},
		"an unsigned outer layer": {unsigned(signed(genuine)), forged, fault.NoSignature},
		"an unsigned inner layer": {signed(unsigned(genuine)), forged, fault.InvalidSignature},
		"a payload that is CMS":   {signed(genuine), unsigned(genuine), fault.InvalidSignature},
	} {
		opts := formats.ParseOptions{Payload: bytes.NewReader(c.payload)}
		if got := must.Get(v.Verify(t.Context(), cades.Parse, bytes.NewReader(c.file), opts, trust.Request{})); got.Code != c.want {
			t.Errorf("%s: got %s [%s] %s", name, got.Verdict, got.Code, got.Message)
		}
	}
}

func TestAnOuterTimestampProvesTheInnerLayer(t *testing.T) {
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES256)
	file := extend(t, streamed(t, streamed(t, []byte(invoice), id), id), rig.Options(formats.BLTA))
	v := trust.Verifier{Policy: trust.Pin(id.Cert).WithTimestampAuthorities(rig.Root.Cert)}
	report := must.Get(v.Verify(t.Context(), cades.Parse, bytes.NewReader(file), formats.ParseOptions{}, trust.Request{At: time.Now().AddDate(3, 0, 0)}))
	if report.Verdict != trust.Accepted || report.Signatures[0].Level != formats.BB || report.Signatures[1].Level != formats.BLTA {
		t.Errorf("got %+v", report)
	}
}

func TestRecognize(t *testing.T) {
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES256)
	detached := sign(t, cades.Sign, []byte(invoice), id.Signer(), formats.Options{})
	for i, c := range []struct {
		file []byte
		want cades.Kind
	}{
		{nil, cades.NotCMS},
		{[]byte("0123 MIIB"), cades.NotCMS},
		{id.Cert.Raw, cades.NotCMS},
		{testpki.PEM(id.Cert), cades.NotCMS},
		{detached, cades.Detached},
		{pem.EncodeToMemory(&pem.Block{Type: "CMS", Bytes: detached}), cades.Detached},
		{sign(t, cades.SignAttached, nil, id.Signer(), formats.Options{}), cades.Attached},
		{streamed(t, []byte(invoice), id), cades.Attached},
		{stamp(t, rig), cades.Timestamp},
	} {
		if got := must.Get(cades.Recognize(bytes.NewReader(c.file))); got != c.want {
			t.Errorf("file %d: got %d, want %d", i, got, c.want)
		}
	}
}
