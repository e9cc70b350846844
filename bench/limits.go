package main

import (
	"bytes"
	"compress/zlib"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// refusals gives a fresh worker one document past each kind of limit, and reports the dearest.
func (b *bench) refusals(ctx context.Context) ([]figure, error) {
	excessive := pastTheLimits()
	var memory []float64
	seconds, err := b.interleave(3, func() (slowest float64, err error) {
		worker, err := b.startWorker(ctx)
		if err != nil {
			return 0, err
		}
		for name, document := range excessive {
			source := b.freshPrefix().Join(name)
			if err := b.store.Put(ctx, source, []byte(document), store.CreateOptions{}); err != nil {
				return 0, err
			}
			result, err := b.signAndWait(ctx, source, b.freshPrefix())
			err = errors.Join(err, b.store.Delete(ctx, source))
			if err != nil {
				return 0, err
			}
			if result.Error == nil || result.Error.Code != fault.TooLarge {
				return 0, fmt.Errorf("%s is not refused as too large: %+v", name, result)
			}
			slowest = max(slowest, result.Updated.Sub(result.Created).Seconds())
		}
		memory = append(memory, worker.peakMiB())
		return slowest, b.stopWorkers()
	})
	if err != nil {
		return nil, err
	}
	work := fmt.Sprintf("Refusing %d documents that are past a limit", len(excessive))
	return []figure{
		{Work: work + ": the slowest", Unit: " s", Ours: seconds[0], AtMost: 1},
		{Work: work + ": the worker's peak memory", Unit: mebibytes, Ours: memory},
	}, nil
}

func pastTheLimits() map[string]string {
	const header = "%PDF-1.7\n"
	ending := func(at int) string { return fmt.Sprintf("\nstartxref\n%d\n%%%%EOF\n", at) }
	pdf := func(catalog string, objects int) string {
		body := header + "1 0 obj<</Type/Catalog" + catalog + ">>endobj\n"
		return fmt.Sprintf("%sxref\n1 %d\n%010d 00000 n \ntrailer<</Root 1 0 R/Size %d>>%s", body, objects, len(header), objects+1, ending(len(body)))
	}
	revisions := bytes.NewBufferString(pdf("", 1))
	for previous := strings.Index(revisions.String(), "xref"); revisions.Len() < 1<<20; {
		here := revisions.Len()
		fmt.Fprintf(revisions, "xref\ntrailer<</Root 1 0 R/Prev %d>>%s", previous, ending(here))
		previous = here
	}
	var packed bytes.Buffer
	compressor, zeros := zlib.NewWriter(&packed), make([]byte, 1<<20)
	for range 1 << 10 {
		_, _ = compressor.Write(zeros) // a buffer takes it all
	}
	_ = compressor.Close()
	var attributes strings.Builder
	for n := range 100_000 {
		fmt.Fprintf(&attributes, " a%d=''", n)
	}
	return map[string]string{
		"nested.pdf":    pdf("/A"+strings.Repeat("[", 1_000_000), 1),
		"values.pdf":    pdf("/A["+strings.Repeat("0 ", 10_000_000)+"]", 1),
		"string.pdf":    pdf("/A("+strings.Repeat("x", 50_000_000)+")", 1),
		"objects.pdf":   pdf("", 2_000_000_000),
		"revisions.pdf": revisions.String(),
		"packed.pdf": fmt.Sprintf("%s1 0 obj<</Type/XRef/Root 2 0 R/Size 3/W[1 1 1]/Filter/FlateDecode/Length %d>>stream\n%s\nendstream endobj%s",
			header, packed.Len(), &packed, ending(len(header))),
		"nested.xml":     strings.Repeat("<a>", 1_000_000),
		"attributes.xml": "<a" + attributes.String() + "/>",
		"comment.xml":    "<a><!--" + strings.Repeat("x", 50_000_000) + "--></a>",
	}
}
