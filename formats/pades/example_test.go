package pades_test

import (
	"bytes"
	"context"
	"fmt"
	"log"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func Example() {
	ctx := context.Background()
	invoice := bytes.NewReader(sample.Invoice{Number: 1}.PDF()) // or an io.SectionReader over a file
	signer := testpki.Signer(signing.PS256)                     // or signing.NewSigner with an hsm.Key

	var signed bytes.Buffer
	opts := formats.Options{PDF: formats.PDFOptions{Reason: "Issued", Seal: &formats.Seal{Page: -1}}}
	if _, err := pades.Sign(ctx, &signed, invoice, signer, opts); err != nil {
		log.Fatal(err)
	}

	// Parse lists what the file claims. Package trust turns that into a verdict.
	envelope, err := pades.Parse(ctx, bytes.NewReader(signed.Bytes()), formats.ParseOptions{})
	if err != nil {
		log.Fatal(err)
	}
	for _, s := range envelope.Signatures {
		fmt.Printf("%s: %s by %s, over %s\n", s.Name, s.Level, s.Certificate.Subject.CommonName, s.Covers)
	}
	// Output: Signature1: B-B by Test Signer, over the whole document
}
