package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// largeReport has verify doc judge a large folder and a small one, and write a page for each.
func (b *bench) largeReport(ctx context.Context) ([]figure, error) {
	id, pin := testpki.Root("Root").Issue("Signer", signing.ES256), filepath.Join(b.dir, "report-signer.pem")
	var signed bytes.Buffer
	if err := errors.Join(os.WriteFile(pin, testpki.PEM(id.Cert), 0o600), signWith(ctx, pades.Sign, id.Signer(), usualPDFs.document(0))(&signed)); err != nil {
		return nil, err
	}
	document := filepath.Join(b.dir, "report.pdf")
	if err := os.WriteFile(document, signed.Bytes(), 0o600); err != nil {
		return nil, err
	}
	var trials []trial
	for _, count := range []int{b.size(10_000), 100} {
		folder, err := os.MkdirTemp(b.dir, "report")
		for n := 0; n < count && err == nil; n++ {
			err = os.Link(document, filepath.Join(folder, fmt.Sprintf("%06d.pdf", n)))
		}
		if err != nil {
			return nil, err
		}
		trials = append(trials, func() (float64, error) {
			run, err := b.program(ctx, "verify", "doc", folder, "--pin", pin, "--json", "--html", folder+".html")
			if accepted := bytes.Count(run.stdout, []byte(`"verdict":"accepted"`)); err == nil && accepted != count {
				err = fmt.Errorf("%d of %d documents are accepted", accepted, count)
			}
			return run.peakMiB, err
		})
	}
	memory, err := b.interleave(3, trials...)
	if err != nil {
		return nil, err
	}
	return []figure{{
		Work: "Verifying a folder of 10,000 PDFs, with a page: peak memory", Unit: mebibytes, Ours: memory[0], Beside: "one of 100", Theirs: memory[1], AtMost: 1.25,
	}}, nil
}
