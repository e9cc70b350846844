package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// batch is a run of enqueue in which every job succeeded.
type batch struct {
	finished
	results []tasks.Result
}

func (b batch) rate() float64 { return float64(len(b.results)) / b.seconds }

// enqueue runs a batch to its end. It must have count jobs, each with an entry of its own in the
// log, and the last one's output must be what its result says.
func (b *bench) enqueue(ctx context.Context, count int, args ...string) (run batch, err error) {
	run.finished, err = b.program(ctx, "enqueue", append(args, "--json")...)
	if err != nil {
		return run, err
	}
	b.enqueueCPU += run.cpu
	entries := map[int64]bool{}
	for line := range bytes.Lines(run.stdout) {
		var result tasks.Result
		if err := json.Unmarshal(line, &result); err != nil || !result.OK() || result.AuditIndex == nil {
			return run, fmt.Errorf("a job did not succeed: %s", line)
		}
		run.results, entries[*result.AuditIndex] = append(run.results, result), true
	}
	if len(run.results) != count || len(entries) != count {
		return run, fmt.Errorf("%d documents gave %d results and %d entries", count, len(run.results), len(entries))
	}
	if last := run.results[count-1]; last.Operation == tasks.Sign {
		err = b.checkOutput(ctx, last)
	}
	return run, err
}

// sign signs the first count documents of a corpus into a prefix.
func (b *bench) sign(ctx context.Context, c corpus, count int, to store.Ref, flags ...string) (batch, error) {
	return b.enqueue(ctx, count, append(append([]string{"sign", "--to", to.String()}, flags...), b.prefixes(c, count)...)...)
}

// signing is a trial that gives the rate of a batch, from the start of enqueue to its exit.
func (b *bench) signing(ctx context.Context, c corpus, count int, flags ...string) trial {
	return func() (float64, error) {
		run, err := b.sign(ctx, c, count, b.freshPrefix(), flags...)
		return run.rate(), err
	}
}

// checkOutput compares an artifact with its result's digest, and shows a small PDF to pdfsig.
func (b *bench) checkOutput(ctx context.Context, result tasks.Result) error {
	ref, err := store.ParseRef(result.Output)
	if !store.IsURL(result.Output) {
		ref, err = store.FileRef(result.Output), nil
	}
	if err != nil {
		return err
	}
	output, err := b.store.Open(ctx, ref, "")
	if err != nil {
		return err
	}
	defer output.Close()
	sum := sha256.New()
	if _, err := io.Copy(sum, formats.Stream(output)); err != nil {
		return err
	}
	if hex.EncodeToString(sum.Sum(nil)) != result.OutputSHA256 {
		return fmt.Errorf("%s does not have the digest that its result gives", ref)
	}
	if result.Format != formats.PAdES || output.Size() > 1<<20 {
		return nil
	}
	pdf, err := io.ReadAll(formats.Stream(output))
	if err != nil {
		return err
	}
	return b.checkPDF(ctx, pdf)
}

func (b *bench) checkPDF(ctx context.Context, pdf []byte) error {
	return b.validate(ctx, pdf, "Signature is Valid", "pdfsig", "-nocert")
}

// validate requires an independent validator to say something of a document.
func (b *bench) validate(ctx context.Context, document []byte, verdict, program string, args ...string) error {
	file := filepath.Join(b.dir, "validated")
	if err := os.WriteFile(file, document, 0o600); err != nil {
		return err
	}
	said, err := exec.CommandContext(ctx, program, append(args, file)...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, said)
	}
	if !strings.Contains(string(said), verdict) {
		return fmt.Errorf("%s does not accept an output: %s", program, said)
	}
	return nil
}

// logEntries checks the whole log with verify, and returns its length.
func (b *bench) logEntries(ctx context.Context) (int, error) {
	run, err := b.program(ctx, "verify", "log", "--json")
	if err != nil {
		return 0, err
	}
	var report struct{ Entries int }
	err = json.Unmarshal(run.stdout, &report)
	return report.Entries, err
}

// snapshot changes whenever an object under its prefixes is written.
type snapshot struct {
	objects int
	digest  string
}

func (b *bench) snapshot(ctx context.Context, prefixes ...store.Ref) (s snapshot, err error) {
	sum := sha256.New()
	for _, prefix := range prefixes {
		for object, err := range b.store.List(ctx, prefix, "") {
			if err != nil {
				return s, err
			}
			s.objects++
			fmt.Fprintln(sum, object.Ref, object.ETag, object.Modified)
		}
	}
	s.digest = string(sum.Sum(nil))
	return s, nil
}
