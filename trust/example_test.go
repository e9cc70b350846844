package trust_test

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
	"github.com/signmill/signmill/trust"
)

func Example() {
	ctx := context.Background()
	partner := testpki.Signer(signing.ES256)
	var signature bytes.Buffer
	if _, err := jws.Sign(ctx, &signature, strings.NewReader(`{"total":100}`), partner, formats.Options{}); err != nil {
		log.Fatal(err)
	}

	verifier := trust.Verifier{Policy: trust.Pin(partner.Certificate())}
	for _, invoice := range []string{`{"total":100}`, `{"total":900}`} {
		opts := formats.ParseOptions{Payload: strings.NewReader(invoice)}
		report, err := verifier.Verify(ctx, jws.Parse, bytes.NewReader(signature.Bytes()), opts, trust.Request{})
		if err != nil {
			log.Fatal(err) // no verdict: try again later
		}
		fmt.Printf("%s %s %q\n", invoice, report.Verdict, report.Code)
	}
	// Output:
	// {"total":100} accepted ""
	// {"total":900} rejected "invalid_signature"
}
