package main

import (
	"context"
	"fmt"

	"github.com/signmill/signmill/internal/store"
)

// exactlyOnce has three workers share a batch, and then gives the same command again.
func (b *bench) exactlyOnce(ctx context.Context) ([]figure, error) {
	count, err := b.fill(ctx, smallPDFs, 10_000)
	for err == nil && len(b.workers) < 3 {
		_, err = b.startWorker(ctx)
	}
	if err != nil {
		return nil, err
	}
	before, err := b.logEntries(ctx)
	if err != nil {
		return nil, err
	}
	var (
		to        = b.freshPrefix()
		runs      [2]batch
		artifacts [2]snapshot
	)
	for i := range runs {
		runs[i], err = b.sign(ctx, smallPDFs, count, to)
		if err != nil {
			return nil, err
		}
		artifacts[i], err = b.snapshot(ctx, to)
		if err != nil {
			return nil, err
		}
		entries, err := b.logEntries(ctx)
		if err != nil {
			return nil, err
		}
		if entries-before != count || artifacts[i].objects != count || artifacts[i] != artifacts[0] {
			return nil, fmt.Errorf("after run %d over %d documents there are %d entries and %d artifacts (as the first run left them: %t)",
				i+1, count, entries-before, artifacts[i].objects, artifacts[i] == artifacts[0])
		}
	}
	return []figure{
		{Work: "Three workers sign 10,000 small PDFs into 10,000 artifacts and 10,000 entries on one chain", Unit: " s", Ours: []float64{runs[0].seconds}},
		{Work: "The same command again, which signs nothing", Unit: " s", Ours: []float64{runs[1].seconds}},
	}, nil
}

func (b *bench) archive(ctx context.Context) ([]figure, error) {
	full := 100_000
	if b.Quick {
		full /= 2 // so that one prefix holds them
	}
	count, err := b.fill(ctx, smallPDFs, full)
	if err != nil {
		return nil, err
	}
	tsa, err := b.startTSA(0)
	if err != nil {
		return nil, err
	}
	anchors := store.Ref{Bucket: "audit", Key: "anchors/"} // the log requests timestamps too
	anchored, err := b.snapshot(ctx, anchors)
	if err != nil {
		return nil, err
	}
	worker, err := b.startWorker(ctx, tsa.configure)
	if err != nil {
		return nil, err
	}
	var (
		to      = b.freshPrefix()
		runs    [2]batch
		written [2]snapshot
	)
	for i, outcome := range []string{"recorded", "unchanged"} {
		runs[i], err = b.enqueue(ctx, 1, "archive", b.prefixes(smallPDFs, count)[0], "--to", to.String())
		if err != nil {
			return nil, err
		}
		written[i], err = b.snapshot(ctx, to, store.Ref{Bucket: "audit", Key: "archives/"})
		if err != nil {
			return nil, err
		}
		now, err := b.snapshot(ctx, anchors)
		if err != nil {
			return nil, err
		}
		counts, stamps := runs[i].results[0].Counts, int(tsa.requests.Load())-(now.objects-anchored.objects)
		if counts[outcome] != int64(count) || stamps != 1 || written[i].objects <= count || written[i] != written[0] {
			return nil, fmt.Errorf("run %d over %d objects counts %v, after %d timestamps; there are %d files (as the first run left them: %t)",
				i+1, count, counts, stamps, written[i].objects, written[i] == written[0])
		}
	}
	return []figure{
		{Work: "Archive 100,000 small objects with one timestamp: the worker's peak memory", Unit: mebibytes, Ours: []float64{worker.peakMiB()}, AtMost: 200},
		{Work: "Archive 100,000 small objects", Unit: " s", Ours: []float64{runs[0].seconds}},
		{Work: "The same archive again, which writes nothing", Unit: " s", Ours: []float64{runs[1].seconds}},
	}, nil
}

// largeBatch signs with P-256, so that the queue has the largest share of the work. A small batch
// runs before the large one and after it, because a machine's speed drifts in that time.
func (b *bench) largeBatch(ctx context.Context) ([]figure, error) {
	var rate, workerPeak, producerPeak [3][]float64
	var spent [3]costs
	if _, err := b.fill(ctx, smallPDFs, 200_000); err != nil {
		return nil, err
	}
	for i, count := range []int{b.size(20_000), b.size(200_000), b.size(20_000)} {
		worker, err := b.startWorker(ctx)
		if err != nil {
			return nil, err
		}
		rates, err := b.interleave(1, spent[i].of("Small PDF in a batch of 200,000", count, func() (float64, error) {
			run, err := b.sign(ctx, smallPDFs, count, b.freshPrefix(), "--profile", "es256")
			producerPeak[i] = []float64{run.peakMiB}
			return run.rate(), err
		}, cpuOf("the worker, P-256 in SoftHSM included", worker), cpuOf("the S3 server", b.s3PID), cpuOf("Redis", b.redisPID)))
		if err != nil {
			return nil, err
		}
		rate[i], workerPeak[i] = rates[0], []float64{worker.peakMiB()}
		if err := b.stopWorkers(); err != nil {
			return nil, err
		}
	}
	small := func(runs [3][]float64) []float64 { return []float64{(runs[0][0] + runs[2][0]) / 2} }
	const work, beside = "A batch of 200,000 small PDFs", "one of 20,000"
	return append([]figure{
		{Work: work, Unit: perSecond, Ours: rate[1], Beside: beside, Theirs: small(rate), AtLeast: 0.9},
		{Work: work + ": the worker's peak memory", Unit: mebibytes, Ours: workerPeak[1], Beside: beside, Theirs: small(workerPeak), AtMost: 1.25},
		{Work: work + ": enqueue's peak memory", Unit: mebibytes, Ours: producerPeak[1], Beside: beside, Theirs: small(producerPeak), AtMost: 1.25},
	}, spent[1]...), nil
}
