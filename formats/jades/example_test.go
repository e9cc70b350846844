package jades_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/jades"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func Example() {
	ctx := context.Background()
	signer := testpki.Signer(signing.PS256) // in production, signing.NewSigner with an hsm.Key

	var file bytes.Buffer
	if _, err := jades.SignAttached(ctx, &file, strings.NewReader("an invoice"), signer, formats.Options{}); err != nil {
		log.Fatal(err)
	}

	env, err := jades.Parse(ctx, bytes.NewReader(file.Bytes()), formats.ParseOptions{})
	if err != nil {
		log.Fatal(err)
	}
	sig := env.Signatures[0]
	fmt.Println(sig.Algorithm, sig.Level, sig.Check(ctx, signer.Certificate().PublicKey))
	// Output: PS256 B-B <nil>
}
