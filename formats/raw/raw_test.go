package raw_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"log"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/raw"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/signing"
)

func Example() {
	ctx, signer := context.Background(), testpki.Signer(signing.RS384)
	document := strings.NewReader("pay 100 EUR")
	var signature bytes.Buffer
	if _, err := raw.Sign(ctx, &signature, document, signer, formats.Options{}); err != nil {
		log.Fatal(err)
	}
	envelope, err := raw.Parse(ctx, bytes.NewReader(signature.Bytes()), formats.ParseOptions{Payload: document, Certificate: signer.Certificate()})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(signature.Len(), envelope.Signatures[0].Algorithm)
	// Output: 256 RS384
}

func TestBothWaysWithOpenSSL(t *testing.T) {
	root, document := testpki.Root("Root"), []byte("pay 100 EUR")
	for _, algorithm := range signing.All() {
		t.Run(string(algorithm), func(t *testing.T) {
			t.Parallel()
			id := root.Issue("Signer", algorithm)
			var ours bytes.Buffer
			receipt, err := raw.Sign(t.Context(), &ours, bytes.NewReader(document), id.Signer(), formats.Options{})
			if err != nil || !testssl.Accepts(t, id, document, ours.Bytes()) {
				t.Fatalf("openssl does not accept ours (%v)", err)
			}
			if receipt.InputSHA256 != sha256.Sum256(document) || receipt.OutputSHA256 != sha256.Sum256(ours.Bytes()) {
				t.Error("the receipt is wrong")
			}

			theirs := testssl.Sign(t, id, document)
			for payload, want := range map[formats.Source]fault.Code{
				bytes.NewReader(document): "", strings.NewReader("pay 900 EUR"): fault.InvalidSignature, nil: fault.SourceNotFound,
			} {
				envelope, err := raw.Parse(t.Context(), bytes.NewReader(theirs), formats.ParseOptions{Payload: payload, Certificate: id.Cert})
				if err != nil {
					t.Fatal(err)
				}
				s := envelope.Signatures[0]
				if err := s.Check(t.Context(), id.Cert.PublicKey); s.Algorithm != algorithm || fault.CodeOf(err) != want {
					t.Errorf("read as %s with error %v, want code %q", s.Algorithm, err, want)
				}
			}
		})
	}
}

func TestRefusals(t *testing.T) {
	signer := testpki.Signer(signing.ES256)
	if _, err := raw.Sign(t.Context(), io.Discard, strings.NewReader("x"), signer, formats.Options{Level: formats.BT}); fault.CodeOf(err) != fault.InvalidRequest {
		t.Errorf("level B-T: %v", err)
	}
	for size, want := range map[int]fault.Code{0: fault.EmptyDocument, 70: fault.UnknownSigner, 5000: fault.MalformedDocument} {
		if _, err := raw.Parse(t.Context(), bytes.NewReader(make([]byte, size)), formats.ParseOptions{}); fault.CodeOf(err) != want {
			t.Errorf("%d bytes and no certificate: %v", size, err)
		}
	}
}
