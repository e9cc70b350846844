package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/internal/config"
)

// nearAndFar returns two edits of a config. Both put a relay before the store, so that they differ
// in its latency alone.
func (b *bench) nearAndFar() (near, far func(*config.Config), err error) {
	nearby, err := b.startRelay(0)
	if err != nil {
		return nil, nil, err
	}
	distant, err := b.startRelay(storeLatency)
	return func(c *config.Config) { c.S3.Endpoint = nearby }, func(c *config.Config) { c.S3.Endpoint = distant }, err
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
	return []figure{{Work: "Archive 100 KB PDFs in a store 50 ms away", Unit: perSecond, Ours: rates[0], Beside: "on loopback", Theirs: rates[1], AtLeast: 0.85}}, nil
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
			cfg := config.Config{S3: b.config.S3}
			distance(&cfg)
			text, err := yaml.Marshal(map[string]any{"s3": cfg.S3})
			if err != nil {
				return 0, err
			}
			name := filepath.Join(b.dir, "auditor.yaml")
			if err := os.WriteFile(name, text, 0o600); err != nil {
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
	return []figure{{Work: "`verify log` on 18,000 entries in a store 50 ms away", Unit: perSecond, Ours: rates[0], Beside: "on loopback", Theirs: rates[1], AtLeast: 0.5}}, nil
}
