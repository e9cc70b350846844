package jws

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/jose"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/signing"
)

func b64[T string | []byte](data T) string { return base64.RawURLEncoding.EncodeToString([]byte(data)) }

func signed(sign formats.SignFunc, signer *signing.Signer, document string, opts formats.JWSOptions) string {
	var out strings.Builder
	must.Get(sign(context.Background(), &out, strings.NewReader(document), signer, formats.Options{JWS: opts}))
	return out.String()
}

func verify(compact string, payload formats.Source, key crypto.PublicKey) error {
	envelope, err := Parse(context.Background(), strings.NewReader(compact), formats.ParseOptions{Payload: payload})
	if err != nil {
		return err
	}
	if s := envelope.Signatures[0]; s.Err != nil {
		return s.Err
	}
	return envelope.Signatures[0].Check(context.Background(), key)
}

func wantCode(t *testing.T, what string, err error, want fault.Code) {
	t.Helper()
	if fault.CodeOf(err) != want {
		t.Errorf("%s: got %v (%s), want code %q", what, err, fault.CodeOf(err), want)
	}
}

// RFC 7797 §4. HMAC is never allowed here, so the examples are judged by their signing input.
func TestRFC7797Examples(t *testing.T) {
	key := must.Get(jose.DecodeSegment("AyM1SysPpbyDfgZld3umj1qzKObwVMkoqQ-EstJQLr_T-1qS0gZH75aKtMN3Yj0iPS4hcgUuTwjAzZr1Z9CAow"))
	for _, compact := range []string{
		"eyJhbGciOiJIUzI1NiJ9.JC4wMg.5mvfOroL-g7HyqJoozehmsaqmvTYGEq5jTI1gVvoEoQ",
		"eyJhbGciOiJIUzI1NiJ9..5mvfOroL-g7HyqJoozehmsaqmvTYGEq5jTI1gVvoEoQ",
		"eyJhbGciOiJIUzI1NiIsImI2NCI6ZmFsc2UsImNyaXQiOlsiYjY0Il19..A5dxf2s96_n5FLueVuW1Z_vh161FwXZC4YLPff6dmDY",
	} {
		m := must.Get(Read(strings.NewReader(compact)))
		mac := hmac.New(sha256.New, key)
		mac.Write([]byte(m.protected + "."))
		must.Get(io.Copy(mac, must.Get(m.signedPayload(t.Context(), strings.NewReader("$.02")))))
		if !bytes.Equal(mac.Sum(nil), m.signature) {
			t.Errorf("wrong signing input for %s", compact)
		}
		wantCode(t, "HMAC", verify(compact, strings.NewReader("$.02"), key), fault.DisallowedAlgorithm)
	}
}

func TestRFC8037Example(t *testing.T) {
	key := ed25519.PublicKey(must.Get(jose.DecodeSegment("11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo")))
	const compact = "eyJhbGciOiJFZERTQSJ9.RXhhbXBsZSBvZiBFZDI1NTE5IHNpZ25pbmc." +
		"hgyY0il_MGCjP0JzlnLWG1PPOt7-09PGcvMg3AIbQR6dWbhijcNR4ki4iylGjg5BhVsPt9g7sVvpAr_MuM0KAg"
	wantCode(t, "appendix A.4", verify(compact, nil, key), "")
}

// Hardware signing specification §4.1: b64 is false and critical, and the payload is fed raw.
func TestOpenSSLAcceptsOurs(t *testing.T) {
	root, document := testpki.Root("Root"), "{\"a\": 1.0}\r\n\x00\xff."
	for _, algorithm := range signing.All() {
		t.Run(string(algorithm), func(t *testing.T) {
			t.Parallel()
			id := root.Issue("Signer", algorithm)
			var out strings.Builder
			receipt := must.Get(Sign(t.Context(), &out, strings.NewReader(document), id.Signer(), formats.Options{}))
			protected, signature, _ := strings.Cut(out.String(), "..")
			std := base64.StdEncoding.EncodeToString
			want := fmt.Sprintf(`{"alg":%q,"b64":false,"crit":["b64"],"x5c":[%q,%q]}`, algorithm, std(id.Cert.Raw), std(root.Cert.Raw))
			if protected != b64(want) {
				t.Errorf("header is %s", must.Get(jose.DecodeSegment(protected)))
			}
			der := must.Get(signing.FromFixed(id.Cert.PublicKey, must.Get(jose.DecodeSegment(signature))))
			if !testssl.Accepts(t, id, []byte(protected+"."+document), der) {
				t.Error("openssl rejects it")
			}
			if receipt.InputSHA256 != sha256.Sum256([]byte(document)) || receipt.OutputSHA256 != sha256.Sum256([]byte(out.String())) {
				t.Error("the receipt is wrong")
			}
		})
	}
}

func TestWeAcceptOpenSSLsInEveryForm(t *testing.T) {
	id := testpki.Root("Root").Issue("Signer", signing.ES384)
	key, document := id.Cert.PublicKey, strings.Repeat("pay 100 EUR\xe9 ", 10_000)
	for header, payload := range map[string]string{
		`{"alg":"ES384"}`: b64(document),
		`{"alg":"ES384","b64":true,"crit":["b64"]}`:  b64(document),
		`{"alg":"ES384","b64":false,"crit":["b64"]}`: document,
		`{"alg":"ES384","B64":false,"ALG":"none"}`:   b64(document), // other names, with no meaning
	} {
		signature := b64(must.Get(signing.ToFixed(key, testssl.Sign(t, id, []byte(b64(header)+"."+payload)))))
		attached, detached := b64(header)+"."+payload+"."+signature, b64(header)+".."+signature
		wantCode(t, header+" attached", verify(attached, nil, key), "")
		wantCode(t, header+" with no document", verify(detached, nil, key), fault.SourceNotFound)
		for _, compact := range []string{attached, detached} {
			wantCode(t, header, verify(compact, strings.NewReader(document), key), "")
			wantCode(t, header+" with another document", verify(compact, strings.NewReader(document+" "), key), fault.InvalidSignature)
		}
		if m := must.Get(Read(strings.NewReader(attached))); string(m.Payload) != document {
			t.Errorf("%s: wrong payload", header)
		}
	}
}

func TestOptionalParameters(t *testing.T) {
	signer := testpki.Signer(signing.EdDSA)
	compact := signed(SignAttached, signer, "x", formats.JWSOptions{KeyID: "k", Type: "t", ContentType: "c", Thumbprint: true})
	m, sum := must.Get(Read(strings.NewReader(compact))), sha256.Sum256(signer.Certificate().Raw)
	if want := `{"alg":"EdDSA","kid":"k","typ":"t","cty":"c","x5t#S256":"` + b64(sum[:]) + `","x5c":`; !bytes.HasPrefix(must.Get(jose.DecodeSegment(m.protected)), []byte(want)) {
		t.Errorf("header is %s", must.Get(jose.DecodeSegment(m.protected)))
	}
	wantCode(t, "attached", verify(compact, strings.NewReader("x"), signer.Certificate().PublicKey), "")

	m.header.Thumbprint = b64(make([]byte, 32))
	wantCode(t, "another thumbprint", m.Envelope(formats.ParseOptions{}).Signatures[0].Err, fault.InvalidSignature)
	_, err := Sign(t.Context(), io.Discard, strings.NewReader("x"), signer, formats.Options{Level: formats.BT})
	wantCode(t, "level B-T", err, fault.InvalidRequest)
}

func TestRefusals(t *testing.T) {
	const malformed = fault.MalformedDocument
	key, plain := testpki.Root("Root").Cert.PublicKey, b64(`{"alg":"ES256"}`)
	cases := map[string]fault.Code{
		" \n":                             fault.EmptyDocument,
		`{"protected":"e30"}`:             fault.UnsupportedDocument,
		plain + ".AA":                     malformed,
		plain + ".AA.AA.AA.AA":            malformed,
		plain + ".AA==.AA":                malformed,
		plain + ".AB.AA":                  malformed,
		plain + ".AA.A\nA":                malformed,
		plain + ".AA.AA":                  fault.InvalidSignature,
		strings.Repeat("A", 1<<19) + "..": fault.TooLarge,
	}
	for header, want := range map[string]fault.Code{
		`null`:                           malformed,
		`[]`:                             malformed,
		`{"alg":"ES256"} x`:              malformed,
		`{"alg":"none","alg":"ES256"}`:   malformed,
		"{\"alg\":\"ES256\",\"\xff\":1}": malformed,
		`{"alg":"ES256","x5c":["AAAA"]}`: malformed,
		`{"alg":"none"}`:                 fault.DisallowedAlgorithm,
		`{"alg":"PS256"}`:                fault.CertificateMismatch,
		`{"alg":"ES384"}`:                fault.CertificateMismatch,

		// RFC 7515 §4.1.11, RFC 7797 §6 and the hardware signing specification §4.1.
		`{"alg":"ES256","b64":false}`:                      malformed,
		`{"alg":"ES256","b64":false,"crit":[]}`:            malformed,
		`{"alg":"ES256","crit":null}`:                      malformed,
		`{"alg":"ES256","crit":["b64"]}`:                   malformed,
		`{"alg":"ES256","b64":null,"crit":["b64"]}`:        malformed,
		`{"alg":"ES256","b64":"false","crit":["b64"]}`:     malformed,
		`{"alg":"ES256","b64":false,"crit":["b64","b64"]}`: malformed,
		`{"alg":"ES256","exp":1,"crit":["exp"]}`:           fault.UnsupportedDocument,
	} {
		cases[b64(header)+".AA.AA"] = want
	}
	for compact, want := range cases {
		wantCode(t, fmt.Sprintf("%.80q", compact), verify(compact, nil, key), want)
	}
}

func TestEveryChangedByteIsRejected(t *testing.T) {
	id := testpki.Root("Root")
	compact := signed(SignAttached, id.Signer(), "pay 100 EUR", formats.JWSOptions{})
	for i := range compact {
		changed := []byte(compact)
		changed[i] ^= 1
		if verify(string(changed), nil, id.Cert.PublicKey) == nil {
			t.Errorf("accepted with byte %d changed", i)
		}
	}
}

func TestFrozenSampleAsPeopleSaveIt(t *testing.T) {
	compact := string(must.Get(os.ReadFile("testdata/invoice.json.jws")))
	key := must.Get(Read(strings.NewReader(compact))).Envelope(formats.ParseOptions{}).Signatures[0].Certificate.PublicKey
	utf16 := must.Get(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(compact + "\r\n"))
	for _, saved := range []string{compact, compact + "\n", "\ufeff" + compact + "\r\n", utf16} {
		wantCode(t, fmt.Sprintf("%.10q", saved), verify(saved, strings.NewReader(`{"total":"100.00"}`), key), "")
	}
}

func TestEncoder(t *testing.T) {
	for _, size := range []int{0, 1, 2, 3, 3<<13 - 1, 3 << 13, 3<<13 + 1} {
		plain := strings.Repeat("\xfb", size)
		if got := must.Get(io.ReadAll(jose.Encode(iotest.HalfReader(strings.NewReader(plain))))); string(got) != b64(plain) {
			t.Errorf("wrong at %d bytes", size)
		}
	}
	if _, err := io.ReadAll(jose.Encode(iotest.TimeoutReader(strings.NewReader("abcd")))); err == nil {
		t.Error("a failed read passed for the end")
	}
}

func FuzzParse(f *testing.F) {
	id := testpki.Root("Root")
	f.Add(signed(Sign, id.Signer(), "x", formats.JWSOptions{Thumbprint: true}), `{"alg":"ES256","b64":false,"crit":["b64"],"x5c":["MAA="]}`)
	f.Fuzz(func(t *testing.T, compact, header string) {
		for _, text := range []string{compact, b64(header) + ".AA.AA"} {
			if err := verify(text, strings.NewReader("never signed"), id.Cert.PublicKey); err == nil || fault.CodeOf(err) == fault.Internal {
				t.Errorf("%q: %v", text, err)
			}
		}
	})
}

func BenchmarkSign(b *testing.B) {
	signer, document := testpki.Signer(signing.ES256), bytes.NewReader(make([]byte, 16<<20))
	b.SetBytes(document.Size())
	b.ReportAllocs()
	for b.Loop() {
		must.Get(Sign(b.Context(), io.Discard, document, signer, formats.Options{}))
	}
}
