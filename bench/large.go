package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/store"
)

const mebibytes = " MiB"

// peaks are a worker's most resident memory in each round, with its code and without.
type peaks struct{ resident, private []float64 }

// signLarge is a trial that gives the seconds in which a fresh worker signs one object, and
// appends that worker's peak memory.
func (b *bench) signLarge(ctx context.Context, source store.Ref, into *peaks) trial {
	return func() (float64, error) {
		worker, err := b.startWorker(ctx)
		if err != nil {
			return 0, err
		}
		run, err := b.enqueue(ctx, 1, "sign", source.String(), "--to", b.freshPrefix().String())
		if err != nil {
			return 0, err
		}
		into.resident, into.private = append(into.resident, worker.peakMiB()), append(into.private, worker.peakMiB()-worker.codeMiB())
		result := run.results[0]
		output, err := store.ParseRef(result.Output)
		return result.Updated.Sub(result.Created).Seconds(), errors.Join(err, b.store.Delete(ctx, output), b.stopWorkers())
	}
}

func (b *bench) largePDF(ctx context.Context) ([]figure, error) {
	megabytes := b.size(2000)
	source, err := b.upload(ctx, "large.pdf", sample.Invoice{Size: int64(megabytes) * 1e6}.WritePDF)
	if err != nil {
		return nil, err
	}
	s3, err := bareS3()
	if err != nil {
		return nil, err
	}
	var memory peaks
	rates, err := b.interleave(2, b.signLarge(ctx, source, &memory), func() (float64, error) {
		to, began := b.freshPrefix().Join("copy.pdf"), time.Now()
		err := streamThrough(ctx, s3, source, to)
		seconds := time.Since(began).Seconds()
		return seconds, errors.Join(err, b.store.Delete(ctx, to))
	})
	if err != nil {
		return nil, err
	}
	for _, rate := range rates {
		for i, seconds := range rate {
			rate[i] = float64(megabytes) / seconds
		}
	}
	return []figure{
		{Work: "One 2 GB PDF, S3 to S3", Unit: " MB/s", Ours: rates[0], Beside: "streaming it through SHA-256", Theirs: rates[1], AtLeast: 0.9},
		{Work: "One 2 GB PDF: the worker's peak memory", Unit: mebibytes, Ours: memory.resident, AtMost: 100},
		{Work: "The same, without the pages of its program file", Unit: mebibytes, Ours: memory.private, AtMost: 100},
	}, b.store.Delete(ctx, source)
}

// growth signs a document, and one with ten times as much in it.
func (b *bench) growth(ctx context.Context) (figures []figure, err error) {
	for _, kind := range []struct {
		file, parts string
		count       int
		write       func(dst io.Writer, count int) error
	}{
		{"long.pdf", "PDF pages", 10_000, func(dst io.Writer, pages int) error { return sample.Invoice{Pages: pages}.WritePDF(dst) }},
		{"long.xml", "invoice lines", 80_000, writeUBL},
	} {
		var (
			trials []trial
			memory [2]peaks
		)
		count := b.size(kind.count)
		for i, count := range []int{10 * count, count} {
			source, err := b.upload(ctx, kind.file, func(dst io.Writer) error { return kind.write(dst, count) })
			if err != nil {
				return nil, err
			}
			trials = append(trials, b.signLarge(ctx, source, &memory[i]))
		}
		times, err := b.interleave(2, trials...)
		if err != nil {
			return nil, err
		}
		work, beside := fmt.Sprintf("%s %s", number(float64(10*count)), kind.parts), "a tenth as many"
		figures = append(figures,
			figure{Work: work + ": time", Unit: " s", Ours: times[0], Beside: beside, Theirs: times[1], AtMost: 11},
			figure{Work: work + ": the worker's peak memory", Unit: mebibytes, Ours: memory[0].resident, Beside: beside, Theirs: memory[1].resident, AtMost: 1.5})
	}
	return figures, nil
}
