package main

import (
	"bytes"
	"context"
	"crypto"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// logAlone has a sequencer write a log of its own to S3, from an inbox in memory, and checks it.
func (b *bench) logAlone(ctx context.Context) ([]figure, error) {
	count := int64(b.size(100_000))
	var (
		log   *writtenLog
		spent costs
	)
	appending := spent.of("Log entry", int(count), func() (_ float64, err error) {
		began := time.Now()
		log, err = b.writeLog(ctx, count, math.MaxInt)
		return float64(count) / time.Since(began).Seconds(), err
	}, cpuOf("the sequencer", pid(os.Getpid())))
	rates, err := b.interleave(3, appending, func() (float64, error) {
		began := time.Now()
		report, err := log.Check(ctx, audit.CheckOptions{Pins: audit.Pins{Keys: []crypto.PublicKey{log.key}}})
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

// lookUps indexes a log that has no index, and then asks it about documents of every age. Each
// question is a new process, so nothing is cached.
func (b *bench) lookUps(ctx context.Context) ([]figure, error) {
	count := int64(b.size(2_000_000))
	log, err := b.writeLog(ctx, count, math.MaxInt)
	if err != nil {
		return nil, err
	}
	began := time.Now()
	if err := log.RebuildIndex(ctx); err != nil {
		return nil, err
	}
	indexing := time.Since(began).Seconds()

	var finding, proving []float64
	for _, index := range []int64{0, count / 7, count / 2, count - count/9, count - 1} {
		ask := func(flags ...string) (float64, error) {
			run, err := b.program(ctx, "verify", append([]string{"log", log.location, "--document", digestOfEntry(index)}, flags...)...)
			if err == nil && !bytes.Contains(run.stdout, fmt.Appendf(nil, `{"index":%d,`, index)) {
				err = fmt.Errorf("for entry %d, verify log says: %s", index, run.stdout)
			}
			return run.seconds * 1000, err
		}
		found, err := ask("--quick")
		if err != nil {
			return nil, err
		}
		proved, err := ask("--proof", filepath.Join(b.dir, "look-up.proof"), "--pin", log.pin, "--json")
		if err != nil {
			return nil, err
		}
		finding, proving = append(finding, found), append(proving, proved)
	}
	return []figure{
		{Work: "Find a document in a log of 2,000,000 entries", Unit: " ms", Ours: finding, AtMost: 1000},
		{Work: "Find it, and write its proof", Unit: " ms", Ours: proving, AtMost: 1000},
		{Work: "Index a log of 2,000,000 entries that has no index", Unit: " s", Ours: []float64{indexing}},
	}, nil
}

// writtenLog is a log apart from the stack's, with a key of its own.
type writtenLog struct {
	*audit.Log
	location string
	key      crypto.PublicKey
	pin      string // the file of the key's certificate
}

// writeLog has a sequencer write a log to S3 from an inbox in memory, which has so many entries at a time.
func (b *bench) writeLog(ctx context.Context, count int64, atATime int) (*writtenLog, error) {
	prefix, signer := b.freshPrefix(), testpki.Signer(signing.ES256)
	log := &writtenLog{audit.Open(auditlog.New(b.store, prefix)), prefix.String(), signer.Certificate().PublicKey, filepath.Join(b.dir, "log-alone.pem")}
	if err := os.WriteFile(log.pin, testpki.PEM(signer.Certificate()), 0o600); err != nil {
		return nil, err
	}
	running, done := context.WithCancel(ctx)
	defer done()
	sequencer := audit.Sequencer{
		Log: log.Log, Inbox: &countingInbox{total: count, atATime: atATime, done: done},
		Notary: &audit.Notary{Origin: "bench", Signer: func(context.Context) (*signing.Signer, error) { return signer, nil }},
	}
	return log, sequencer.Run(running)
}

func digestOfEntry(index int64) string { return fmt.Sprintf("%064x", index) }

// countingInbox makes up entries like a signing job's, and calls done once all are settled.
type countingInbox struct {
	cursor, total int64
	atATime       int
	done          func()
}

func (c *countingInbox) Cursor(context.Context) (int64, error) { return c.cursor, nil }

func (c *countingInbox) Pending(_ context.Context, limit int) (entries []audit.Entry, _ error) {
	for n := c.cursor; n < min(c.cursor+int64(min(limit, c.atATime)), c.total); n++ {
		digest := digestOfEntry(n)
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
