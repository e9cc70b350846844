package ers_test

import (
	"context"
	"crypto"
	"crypto/sha256"
	"fmt"
	"log"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func Example() {
	ctx := context.Background()
	var tsa formats.Timestamper = &tsp.Authority{Signer: testpki.Root("Root").Issue("TSA", signing.ES256, testtsa.AsTSA).Signer()}
	batch, err := ers.NewBatch(crypto.SHA256, formats.Options{Timestamper: tsa})
	if err != nil {
		log.Fatal(err)
	}

	contract, invoice := sha256.Sum256([]byte("a contract")), sha256.Sum256([]byte("an invoice"))
	for _, digest := range [][]byte{contract[:], invoice[:]} {
		if err := batch.Add(ctx, ers.Item{Digest: digest}); err != nil {
			log.Fatal(err)
		}
	}
	if err := batch.Seal(ctx); err != nil {
		log.Fatal(err)
	}
	der, err := batch.Record(ers.Item{Digest: contract[:]}) // keep this beside the contract
	if err != nil {
		log.Fatal(err)
	}

	record, err := ers.Read(der)
	if err != nil {
		log.Fatal(err)
	}
	forgery := sha256.Sum256([]byte("another contract"))
	fmt.Println(record.Covers(contract[:]), record.Covers(forgery[:]))
	// Output: true false
}
