package asic_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"testing/fstest"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/asic"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func ExampleSignFiles() {
	ctx := context.Background()
	seal := testpki.Signer(signing.ES256) // in production, signing.NewSigner with an hsm.Key
	contract := fstest.MapFS{"terms.txt": {Data: []byte("Pay by March.")}, "prices.csv": {Data: []byte("item,price")}}

	var container bytes.Buffer
	if _, err := asic.SignFiles(ctx, &container, pack.Dir(contract), seal, formats.Options{}); err != nil {
		log.Fatal(err)
	}

	envelope, err := asic.Parse(ctx, bytes.NewReader(container.Bytes()), formats.ParseOptions{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(envelope.Format, "over", envelope.Signatures[0].Covers)
	// Output: asic-e over the files "prices.csv", "terms.txt"
}
