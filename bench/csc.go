package main

import (
	"context"
	"fmt"
	"time"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/testkms"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

const cscLatency = time.Second // of every call, so that authorizing and signing take two

// remoteSigning compares a CSC credential that signs 100 hashes a call with one that signs one.
func (b *bench) remoteSigning(ctx context.Context) ([]figure, error) {
	count, err := b.fill(ctx, usualPDFs, 1000)
	if err != nil {
		return nil, err
	}
	// One hash a call is too slow for a whole folder, and its rate does not depend on the count.
	var few []string
	for n := range max(3, b.size(15)) {
		few = append(few, usualPDFs.object(n).String())
	}
	rates, err := b.interleave(2,
		b.signingThroughCSC(ctx, 100, count, b.prefixes(usualPDFs, count)),
		b.signingThroughCSC(ctx, 1, len(few), few))
	if err != nil {
		return nil, err
	}
	return []figure{{
		Work: "100 KB PDFs, a CSC service of 1 s a call, SCAL 2, multisign 100", Unit: perSecond, Ours: rates[0],
		Beside: "one hash a call", Theirs: rates[1], AtLeast: 40,
	}}, nil
}

// signingThroughCSC is a trial with a service and a worker of its own.
func (b *bench) signingThroughCSC(ctx context.Context, multisign, count int, sources []string) trial {
	return func() (float64, error) {
		service := testkms.NewCSC(b.dir, testkms.CSCOptions{Version: 2, SCAL: 2, Multisign: multisign})
		defer service.Close()
		uri := service.Add("seal", testpki.Root("Benchmark Root").Issue("Benchmark Seal", signing.ES256))
		_, err := b.startWorker(ctx, func(c *config.Config) {
			c.Tokens["csc"] = service.Token()
			c.Algorithms = append(c.Algorithms, signing.ES256)
			c.Profiles["csc"] = &config.Profile{Algorithm: signing.ES256, Keys: []*config.Key{{Token: "csc", URI: uri}}}
		})
		if err != nil {
			return 0, err
		}
		service.SetDelay(cscLatency)
		run, err := b.enqueue(ctx, count, append([]string{"sign", "--to", b.freshPrefix().String(), "--profile", "csc"}, sources...)...)
		if err != nil {
			return 0, err
		}
		if signed := len(service.SignedAt()); signed != count {
			return 0, fmt.Errorf("%d documents took %d signatures of the service", count, signed)
		}
		return run.rate(), b.stopWorkers()
	}
}
