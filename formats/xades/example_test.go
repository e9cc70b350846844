package xades_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func Example() {
	ctx := context.Background()
	signer := testpki.Signer(signing.ES256) // in production, signing.NewSigner with an hsm.Key
	invoice := strings.NewReader(`<Invoice><Total>100.00</Total></Invoice>`)

	var signed bytes.Buffer
	opts := formats.Options{XML: formats.XMLOptions{Commitment: "origin"}}
	if _, err := xades.Sign(ctx, &signed, invoice, signer, opts); err != nil {
		log.Fatal(err)
	}

	// Package trust turns the envelope into a verdict. Here the key is known beforehand.
	envelope, err := xades.Parse(ctx, bytes.NewReader(signed.Bytes()), formats.ParseOptions{})
	if err != nil {
		log.Fatal(err)
	}
	signature := envelope.Signatures[0]
	fmt.Println(signature.Level, "over", signature.Covers)
	fmt.Println("intact:", signature.Check(ctx, signer.Certificate().PublicKey) == nil)
	// Output:
	// B-B over the whole document
	// intact: true
}
