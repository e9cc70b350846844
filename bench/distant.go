package main

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/signmill/signmill/internal/config"
)

// nearAndFar returns two edits of a config. Both put a relay before the store, so that they differ
// in its latency alone.
func (b *bench) nearAndFar() (near, far func(*config.Config), err error) {
	nearby, err := b.startRelay(0)
	if err != nil {
		return nil, nil, err
	}
	distant, err := b.startRelay(b.Latency)
	return func(c *config.Config) { c.S3.Endpoint = nearby }, func(c *config.Config) { c.S3.Endpoint = distant }, err
}

// keptRate compares the rates of some work with a distant store and a near one.
func (b *bench) keptRate(work string, far, near []float64, atLeast float64) figure {
	work = fmt.Sprintf("%s, S3 %d ms away", work, b.Latency.Milliseconds())
	return figure{Work: work, Unit: perSecond, Ours: far, Beside: "on loopback", Theirs: near, AtLeast: atLeast}
}

// distantSigning signs the same documents in four ways, with a near store and a distant one.
func (b *bench) distantSigning(ctx context.Context) (figures []figure, err error) {
	count, err := b.fill(ctx, usualPDFs, 3000)
	if err != nil {
		return nil, err
	}
	folder, files, err := b.fillFolder(usualPDFs, 3000)
	if err != nil {
		return nil, err
	}
	var to string // the folder of the last local run
	ways := []struct {
		work    string
		atLeast float64
		run     func(configFile string) (batch, error)
	}{
		{"100 KB PDFs, S3 to S3", 0.85, func(configFile string) (batch, error) {
			return b.sign(ctx, usualPDFs, count, b.freshPrefix(), "--config", configFile)
		}},
		{"100 KB PDFs, S3 to S3, with proofs", 0.85, func(configFile string) (batch, error) {
			return b.signWithProofs(ctx, count, configFile)
		}},
		{"100 KB PDFs, folder to folder through staging", 0.85, func(configFile string) (batch, error) {
			to = b.freshFolder()
			return b.enqueue(ctx, files, "sign", folder, "--to", to, "--config", configFile)
		}},
		{"That folder run again, with nothing to do", 0.5, func(configFile string) (batch, error) {
			return b.enqueue(ctx, files, "sign", folder, "--to", to, "--config", configFile)
		}},
	}
	near, far, err := b.nearAndFar()
	if err != nil {
		return nil, err
	}
	rates := make([][2][]float64, len(ways)) // far, then near
	for range b.size(2) {
		for d, distance := range []func(*config.Config){far, near} {
			staging := b.freshPrefix().String() // so that each local run has to upload
			configFile, err := b.writeConfig(distance, func(c *config.Config) { c.Staging = staging })
			if err != nil {
				return nil, err
			}
			if _, err := b.launchWorker(ctx, configFile); err != nil {
				return nil, err
			}
			if _, err := b.signOne(ctx); err != nil {
				return nil, err
			}
			for i, way := range ways {
				run, err := way.run(configFile)
				if err != nil {
					return nil, err
				}
				rates[i][d] = append(rates[i][d], run.rate())
			}
			if err := b.stopWorkers(); err != nil {
				return nil, err
			}
		}
	}
	for i, way := range ways {
		figures = append(figures, b.keptRate(way.work, rates[i][0], rates[i][1], way.atLeast))
	}
	return figures, nil
}

func (b *bench) signWithProofs(ctx context.Context, count int, configFile string) (batch, error) {
	to := b.freshPrefix()
	run, err := b.sign(ctx, usualPDFs, count, to, "--proof", "--config", configFile)
	if err != nil {
		return run, err
	}
	written, err := b.snapshot(ctx, to)
	if err == nil && written.objects != 2*count {
		err = fmt.Errorf("%d documents gave %d outputs and proofs", count, written.objects)
	}
	return run, err
}

// distantArchive archives the same objects with a near store and a distant one.
func (b *bench) distantArchive(ctx context.Context) ([]figure, error) {
	count, err := b.fill(ctx, usualPDFs, 3000)
	if err != nil {
		return nil, err
	}
	tsa, err := b.startTSA(0)
	if err != nil {
		return nil, err
	}
	near, far, err := b.nearAndFar()
	if err != nil {
		return nil, err
	}
	archiving := func(distance func(*config.Config)) trial {
		return func() (float64, error) {
			if _, err := b.startWorker(ctx, tsa.configure, distance); err != nil {
				return 0, err
			}
			// One run takes one prefix, which may hold more objects if another row has filled it.
			run, err := b.enqueue(ctx, 1, "archive", documents(usualPDFs.name+"/").String(), "--to", b.freshPrefix().String())
			if err != nil {
				return 0, err
			}
			recorded := run.results[0].Counts["recorded"]
			if recorded < int64(count) {
				return 0, fmt.Errorf("%d objects gave %d records", count, recorded)
			}
			return float64(recorded) / run.seconds, b.stopWorkers()
		}
	}
	rates, err := b.interleave(3, archiving(far), archiving(near))
	if err != nil {
		return nil, err
	}
	return []figure{b.keptRate("Archive 100 KB PDFs", rates[0], rates[1], 0.85)}, nil
}

// distantLog checks a log with the small segments that a worker writes at 400 jobs a second.
func (b *bench) distantLog(ctx context.Context) ([]figure, error) {
	count := int64(b.size(18_000))
	log, err := b.writeLog(ctx, count, 20)
	if err != nil {
		return nil, err
	}
	near, far, err := b.nearAndFar()
	if err != nil {
		return nil, err
	}
	checking := func(distance func(*config.Config)) trial {
		return func() (float64, error) {
			name, err := b.writeConfig(distance)
			if err != nil {
				return 0, err
			}
			run, err := b.program(ctx, "verify", "log", log.location, "--config", name, "--pin", log.pin, "--strict", "--json")
			if err != nil {
				return 0, err
			}
			var report struct{ Signed int64 }
			if err := json.Unmarshal(run.stdout, &report); err != nil || report.Signed != count {
				return 0, fmt.Errorf("of %d entries, verify log says: %s", count, run.stdout)
			}
			return float64(count) / run.seconds, nil
		}
	}
	rates, err := b.interleave(5, checking(far), checking(near))
	if err != nil {
		return nil, err
	}
	return []figure{b.keptRate("`verify log` on 18,000 entries", rates[0], rates[1], 0.5)}, nil
}
