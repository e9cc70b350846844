package main

import (
	"context"
	"crypto"
	"fmt"
	"os"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// logAlone has a sequencer write a log of its own to S3, from an inbox in memory, and checks it.
func (b *bench) logAlone(ctx context.Context) ([]figure, error) {
	count, signer := int64(b.size(100_000)), testpki.Signer(signing.ES256)
	var (
		log   *audit.Log
		spent costs
	)
	appending := spent.of("Log entry", int(count), func() (float64, error) {
		log = audit.Open(auditlog.New(b.store, b.freshPrefix(), 0))
		running, done := context.WithCancel(ctx)
		defer done()
		sequencer := audit.Sequencer{
			Log: log, Inbox: &countingInbox{total: count, done: done},
			Notary: &audit.Notary{Origin: "bench", Signer: func(context.Context) (*signing.Signer, error) { return signer, nil }},
		}
		began := time.Now()
		err := sequencer.Run(running)
		return float64(count) / time.Since(began).Seconds(), err
	}, cpuOf("the sequencer", pid(os.Getpid())))
	rates, err := b.interleave(3, appending, func() (float64, error) {
		began := time.Now()
		report, err := log.Check(ctx, audit.CheckOptions{Pins: audit.Pins{Keys: []crypto.PublicKey{signer.Certificate().PublicKey}}})
		if err == nil && (report.Entries != count || report.Signed != count) {
			err = fmt.Errorf("of %d entries the log has %d, with %d signed", count, report.Entries, report.Signed)
		}
		return float64(count) / time.Since(began).Seconds(), err
	})
	if err != nil {
		return nil, err
	}
	return append([]figure{
		{Work: "The log alone: appends", Unit: perSecond, Ours: rates[0], AtLeast: 10_000},
		{Work: "The log alone: checks", Unit: perSecond, Ours: rates[1], AtLeast: 100_000},
	}, spent...), nil
}

// countingInbox makes up entries like a signing job's, and calls done once all are settled.
type countingInbox struct {
	cursor, total int64
	done          func()
}

func (c *countingInbox) Cursor(context.Context) (int64, error) { return c.cursor, nil }

func (c *countingInbox) Pending(_ context.Context, limit int) (entries []audit.Entry, _ error) {
	for n := c.cursor; n < min(c.cursor+int64(limit), c.total); n++ {
		digest := fmt.Sprintf("%064x", n)
		entries = append(entries, audit.Entry{
			Time: time.Now().UTC(), Kind: audit.Sign, Job: digest[32:], Outcome: "succeeded", Profile: "default", Format: "pades", Level: "B-B",
			Algorithm: "PS256", Source: "s3://documents/in/invoice.pdf", SourceVersion: digest[32:], Output: "s3://documents/out/invoice.pdf",
			InputSHA256: digest, OutputSHA256: digest, KeyID: digest,
		})
	}
	return entries, nil
}

func (c *countingInbox) Settle(_ context.Context, entries []audit.Entry) error {
	c.cursor += int64(len(entries))
	if c.cursor == c.total {
		c.done()
	}
	return nil
}
