package pack_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"testing/fstest"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

func Example() {
	ctx, signer := context.Background(), testpki.Signer(signing.EdDSA)
	folder := fstest.MapFS{"rates.csv": {Data: []byte("EUR,1.00\n")}} // or os.DirFS
	var manifest bytes.Buffer
	if _, err := pack.SignFiles(ctx, &manifest, pack.Dir(folder), signer, formats.Options{}); err != nil {
		log.Fatal(err)
	}

	folder["added.csv"] = &fstest.MapFile{}
	verifier := trust.Verifier{Policy: trust.Pin(signer.Certificate())}
	report, err := verifier.Verify(ctx, pack.ParseFiles(pack.Dir(folder)), bytes.NewReader(manifest.Bytes()), formats.ParseOptions{}, trust.Request{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(report.Verdict, report.Message)
	// Output: rejected the manifest does not name "added.csv"
}
