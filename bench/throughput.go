package main

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"time"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/testtoken"
)

const (
	stackWork = "100 KB PDFs, PS256, S3 to S3, whole stack"

	perSecond       = "/s"
	defaultSessions = 8
	tokenLatency    = 20 * time.Millisecond
)

func (b *bench) wholeStack(ctx context.Context) ([]figure, error) {
	count, err := b.fill(ctx, usualPDFs, 3000)
	if err != nil {
		return nil, err
	}
	worker, err := b.startWorker(ctx)
	if err != nil {
		return nil, err
	}
	bare, err := b.bareLoop(ctx, usualPDFs, count, b.config.Tokens["dev"].Module, defaultSessions)
	if err != nil {
		return nil, err
	}
	var ourCosts, bareCosts costs
	ours := ourCosts.of("100 KB PDF", count, b.signing(ctx, usualPDFs, count),
		cpuOf("the worker, SoftHSM included", worker), cpuOf("the S3 server", b.s3PID), cpuOf("Redis", b.redisPID),
		b.enqueueMeter(), b.redisMeter(ctx, "Redis round trips", "", "total_reads_processed"))
	bare = bareCosts.of("100 KB PDF in the bare loop", count, bare, cpuOf("the loop, SoftHSM included", pid(os.Getpid())), cpuOf("the S3 server", b.s3PID))
	rates, err := b.interleave(5, ours, bare)
	if err != nil {
		return nil, err
	}
	figures := []figure{
		{Work: stackWork, Unit: perSecond, Ours: rates[0], AtLeast: 300},
		{Work: stackWork, Unit: perSecond, Ours: rates[0], Beside: "the bare loop", Theirs: rates[1], AtLeast: 0.85},
	}
	return append(append(figures, ourCosts...), bareCosts...), nil
}

// slowModule returns a PKCS#11 library that is SoftHSM with a pause in each signature.
func (b *bench) slowModule() (string, error) {
	dir, err := os.MkdirTemp(b.dir, "shim")
	if err != nil {
		return "", err
	}
	shim, err := testtoken.BuildShim(dir)
	if err != nil {
		return "", err
	}
	shim.Latency.Store(int64(tokenLatency))
	return shim.Module, nil
}

func withToken(module string, sessions int) func(*config.Config) {
	return func(c *config.Config) { c.Tokens["dev"].Module, c.Tokens["dev"].Sessions = module, sessions }
}

func (b *bench) slowToken(ctx context.Context) (figures []figure, err error) {
	count, err := b.fill(ctx, usualPDFs, 3000)
	if err != nil {
		return nil, err
	}
	module, err := b.slowModule()
	if err != nil {
		return nil, err
	}
	for _, sessions := range []int{8, 64} {
		if _, err := b.startWorker(ctx, withToken(module, sessions)); err != nil {
			return nil, err
		}
		// Through the same token the bare loop cannot pass sessions ÷ latency, so it is the lower of the two.
		bare, err := b.bareLoop(ctx, usualPDFs, count, module, sessions)
		if err != nil {
			return nil, err
		}
		rates, err := b.interleave(2, b.signing(ctx, usualPDFs, count), bare)
		if err != nil {
			return nil, err
		}
		figures = append(figures, figure{
			Work: fmt.Sprintf("100 KB PDFs, a 20 ms token, %d sessions", sessions), Unit: perSecond, Ours: rates[0], AtLeast: 0.95,
			Beside: fmt.Sprintf("the bare loop (sessions ÷ latency is %s)", number(float64(sessions)/tokenLatency.Seconds())), Theirs: rates[1],
		})
		if err := b.stopWorkers(); err != nil {
			return nil, err
		}
	}
	return figures, nil
}

// scaleOut gives each worker a slow token with one session, so that the cores are not the limit.
func (b *bench) scaleOut(ctx context.Context) (figures []figure, err error) {
	module, err := b.slowModule()
	if err != nil {
		return nil, err
	}
	var alone []float64
	for _, workers := range []int{1, 2, 4} {
		count, err := b.fill(ctx, smallPDFs, 200*workers)
		for err == nil && len(b.workers) < workers {
			_, err = b.startWorker(ctx, withToken(module, 1))
		}
		if err != nil {
			return nil, err
		}
		rates, err := b.interleave(2, b.signing(ctx, smallPDFs, count))
		if err != nil {
			return nil, err
		}
		if workers == 1 {
			alone = rates[0]
			continue
		}
		figures = append(figures, figure{
			Work: fmt.Sprintf("%d workers, each with a 20 ms token of one session", workers), Unit: perSecond, Ours: rates[0],
			Beside: "one worker", Theirs: alone, AtLeast: 0.9 * float64(workers),
		})
	}
	return figures, nil
}

func (b *bench) timestamps(ctx context.Context) ([]figure, error) {
	count, err := b.fill(ctx, usualPDFs, 3000)
	if err != nil {
		return nil, err
	}
	tsa, err := b.startTSA(50 * time.Millisecond)
	if err != nil {
		return nil, err
	}
	if _, err := b.startWorker(ctx, tsa.configure); err != nil {
		return nil, err
	}
	stamped := func() (float64, error) {
		self := pid(os.Getpid()) // while a batch runs, this process is only the authority
		before, asked := self.cpu(), tsa.requests.Load()
		run, err := b.sign(ctx, usualPDFs, count, b.freshPrefix(), "--level", "B-T")
		asked = tsa.requests.Load() - asked
		if err == nil && asked < int64(count) {
			err = fmt.Errorf("%d documents at B-T took only %d timestamps", count, asked)
		}
		return float64(count) / (run.seconds - (self.cpu()-before)/float64(runtime.NumCPU())), err
	}
	rates, err := b.interleave(2, stamped, b.signing(ctx, usualPDFs, count))
	if err != nil {
		return nil, err
	}
	return []figure{{Work: "100 KB PDFs at B-T, a 50 ms TSA", Unit: perSecond, Ours: rates[0], Beside: "B-B", Theirs: rates[1], AtLeast: 0.8}}, nil
}

func (b *bench) latency(ctx context.Context) ([]figure, error) {
	if _, err := b.startWorker(ctx); err != nil {
		return nil, err
	}
	pause := 50 * time.Millisecond
	times, err := b.interleave(40, func() (float64, error) {
		pause += 1300 * time.Microsecond // so that jobs meet the polls at every phase
		time.Sleep(pause)
		return b.signOne(ctx)
	})
	if err != nil {
		return nil, err
	}
	return []figure{{Work: "One job on an idle system, submit to succeeded", Unit: " ms", Ours: times[0], AtMost: 150}}, nil
}
