package formats_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// Every format has the same two functions, so a program can choose one at run time.
func Example() {
	ctx, signer := context.Background(), testpki.Signer(signing.ES256)
	invoice := strings.NewReader(`{"total": "100.00"}`)
	for _, format := range []struct {
		sign  formats.SignFunc
		parse formats.ParseFunc
	}{{cades.Sign, cades.Parse}, {jws.Sign, jws.Parse}} {
		var signature bytes.Buffer
		if _, err := format.sign(ctx, &signature, invoice, signer, formats.Options{}); err != nil {
			log.Fatal(err)
		}
		envelope, err := format.parse(ctx, bytes.NewReader(signature.Bytes()), formats.ParseOptions{Payload: invoice})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(envelope.Format, envelope.Signatures[0].Check(ctx, signer.Certificate().PublicKey))
	}
	// Output:
	// cades <nil>
	// jws <nil>
}
