package jws_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func Example() {
	ctx, signer := context.Background(), testpki.Signer(signing.PS256)
	invoice := strings.NewReader(`{"total": "100.00"}`)
	var signature bytes.Buffer
	if _, err := jws.Sign(ctx, &signature, invoice, signer, formats.Options{}); err != nil {
		log.Fatal(err)
	}

	// Package trust turns the envelope into a verdict.
	envelope, err := jws.Parse(ctx, bytes.NewReader(signature.Bytes()), formats.ParseOptions{Payload: invoice})
	if err != nil {
		log.Fatal(err)
	}
	s := envelope.Signatures[0]
	fmt.Println(s.Algorithm, s.Certificate.Subject.CommonName, s.Check(ctx, signer.Certificate().PublicKey))
	// Output: PS256 Test Signer <nil>
}
