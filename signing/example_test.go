package signing_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func Example() {
	// In production the key is an hsm.Key, and the chain comes from your authority.
	id := testpki.Root("Example Root").Issue("Example Signer", signing.PS256)
	signer, err := signing.NewSigner(signing.FromSigner(id.Key), signing.PS256, id.Chain)
	if err != nil {
		log.Fatal(err)
	}
	signature, err := signer.Sign(context.Background(), strings.NewReader("pay 100 EUR"))
	if err != nil {
		log.Fatal(err)
	}

	key := signer.Certificate().PublicKey
	fmt.Println(signing.PS256.Verify(key, strings.NewReader("pay 100 EUR"), signature))
	fmt.Println(fault.CodeOf(signing.PS256.Verify(key, strings.NewReader("pay 900 EUR"), signature)))
	// Output:
	// <nil>
	// invalid_signature
}
