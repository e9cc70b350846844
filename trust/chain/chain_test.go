package chain_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
	"github.com/signmill/signmill/trust/chain"
)

func Example() {
	ctx, order := context.Background(), strings.NewReader("pay 100 EUR")
	customer, platform := testpki.Signer(signing.ES256), testpki.Signer(signing.EdDSA)
	var inner, outer bytes.Buffer
	if _, err := jws.Sign(ctx, &inner, order, customer, formats.Options{}); err != nil {
		log.Fatal(err)
	}

	intermediary := chain.Intermediary{Verifier: &trust.Verifier{Policy: trust.Pin(customer.Certificate())}, Signer: platform}
	if _, _, err := intermediary.Wrap(ctx, &outer, bytes.NewReader(inner.Bytes()), formats.Options{Payload: order}); err != nil {
		log.Fatal(err)
	}
	link, err := chain.Open(bytes.NewReader(outer.Bytes()))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(link.Subject, link.JWS == inner.String())
	// Output: CN=Test Signer,O=Signmill Tests true
}

// Hardware signing specification §4.1, "Signature Chaining". The originator is openssl, and
// sends no certificate.
func TestBothLayersVerifyOnTheirOwn(t *testing.T) {
	root, b64 := testpki.Root("Root"), base64.RawURLEncoding
	customer, platform := root.Issue("Customer", signing.EdDSA), root.Issue("Platform", signing.PS256)
	header := b64.EncodeToString([]byte(`{ "crit":["b64"], "b64":false, "alg":"EdDSA", "kid":"one" }`))
	inner := header + ".." + b64.EncodeToString(testssl.Sign(t, customer, []byte(header+".order")))

	var outer strings.Builder
	at := time.Date(2027, 1, 2, 3, 4, 5, 0, time.UTC)
	intermediary := chain.Intermediary{Verifier: &trust.Verifier{Policy: trust.Pin(root.Issue("Other", signing.EdDSA).Cert, customer.Cert)}, Signer: platform.Signer()}
	receipt, _, err := intermediary.Wrap(t.Context(), &outer, strings.NewReader(inner+"\n"), formats.Options{Payload: strings.NewReader("order"), Time: at})
	if err != nil {
		t.Fatal(err)
	}
	if receipt.InputSHA256 != sha256.Sum256([]byte(inner+"\n")) || receipt.OutputSHA256 != sha256.Sum256([]byte(outer.String())) {
		t.Error("the receipt is wrong")
	}
	parts := strings.Split(outer.String(), ".")
	if !testssl.Accepts(t, platform, []byte(parts[0]+"."+parts[1]), must.Get(b64.DecodeString(parts[2]))) {
		t.Error("openssl rejects the outer layer")
	}
	want := chain.Link{
		Format: "signmill-chain/1", JWS: inner, LeafSHA256: fmt.Sprintf("%x", sha256.Sum256(customer.Cert.Raw)), Subject: customer.Cert.Subject.String(), Time: at,
	}
	if link := must.Get(chain.Open(strings.NewReader(outer.String()))); *link != want {
		t.Errorf("got %+v, want %+v", link, want)
	}
}

func TestOnlyAnAcceptedJWSIsWrapped(t *testing.T) {
	customer, platform := testpki.Root("Customer"), testpki.Root("Platform")
	var inner strings.Builder
	must.Get(jws.Sign(t.Context(), &inner, strings.NewReader("order"), customer.Signer(), formats.Options{}))
	veto := func(context.Context, trust.Query, trust.Identity) error { return errors.New("no") }
	for code, verifier := range map[fault.Code]*trust.Verifier{
		fault.UnknownSigner:     {Policy: trust.Pin(platform.Cert)},
		fault.SignerNotVerified: {Policy: trust.AllowAny()},
		fault.UntrustedSigner:   {Policy: trust.Pin(customer.Cert), Authorize: veto},
		fault.InvalidSignature:  {Policy: trust.Pin(customer.Cert)},
	} {
		opts := formats.Options{Payload: strings.NewReader("order")}
		if code == fault.InvalidSignature {
			opts.Payload = strings.NewReader("other")
		}
		var outer strings.Builder
		_, report, err := chain.Intermediary{Verifier: verifier, Signer: platform.Signer()}.Wrap(t.Context(), &outer, strings.NewReader(inner.String()), opts)
		if fault.CodeOf(err) != code || report.Code != code || outer.Len() > 0 {
			t.Errorf("want %s, got %v and %d bytes", code, err, outer.Len())
		}
	}
}

func TestOpenRefuses(t *testing.T) {
	for payload, code := range map[string]fault.Code{
		`{"format":"signmill-chain/2","time":1}`: fault.NewerFormat,
		`{"format":"signmill-chain/1"}`:          fault.MalformedDocument, // the header does not call it a link
		`order`:                                  fault.MalformedDocument,
	} {
		var outer strings.Builder
		must.Get(jws.SignAttached(t.Context(), &outer, strings.NewReader(payload), testpki.Signer(signing.ES256), formats.Options{}))
		if _, err := chain.Open(strings.NewReader(outer.String())); fault.CodeOf(err) != code {
			t.Errorf("%s: %v", payload, err)
		}
	}
}

func TestFrozenSample(t *testing.T) {
	outer := string(must.Get(os.ReadFile("testdata/order.jws.chain")))
	link := must.Get(chain.Open(strings.NewReader(outer)))
	for layer, opts := range map[string]formats.ParseOptions{outer: {}, link.JWS: {Payload: strings.NewReader("order")}} {
		v := trust.Verifier{Policy: trust.Pin(must.Get(jws.Parse(t.Context(), strings.NewReader(layer), opts)).Signatures[0].Certificate)}
		if err := must.Get(v.Verify(t.Context(), jws.Parse, strings.NewReader(layer), opts, trust.Request{At: link.Time})).Err(); err != nil {
			t.Error(err)
		}
	}
}
