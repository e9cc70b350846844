// Command bench measures Signmill beside its peers, and beside bare loops of the same reads,
// signatures and writes. Run it with make bench.
//
// It drives the programs in bin/ against one development stack, checks what they made, and
// rewrites the tables and the chart of docs/performance.md. It reads /proc, so it needs Linux.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
)

type options struct {
	Rows    []string      `help:"The rows to run; by default all of ${rows}."`
	Quick   bool          `help:"Run one round at a fraction of the size, and leave the docs alone."`
	Shrink  int           `default:"50" help:"By how much --quick divides the size."`
	Bin     string        `default:"bin" type:"existingdir" help:"The folder of the programs."`
	Python  string        `default:".tools/bench/bin/python" type:"path" help:"The Python that has the peers."`
	Jars    string        `default:".tools/interop/jars" type:"path" help:"The folder of the Java peers."`
	Latency time.Duration `default:"50ms" help:"How far away the store is in the distant rows."`
	Docs    string        `default:"docs" type:"existingdir" help:"The folder of performance.md."`
}

// A row is one experiment. It fails if an output is wrong, and never for being slow.
type row struct {
	name string
	run  func(*bench, context.Context) ([]figure, error)
}

// rows are in the order of the table. Those that leave Redis large come last.
func rows() []row {
	return []row{
		{"stack", (*bench).wholeStack},
		{"folders", (*bench).folderStore},
		{"java", (*bench).javaPeers},
		{"token", (*bench).slowToken},
		{"csc", (*bench).remoteSigning},
		{"pades", (*bench).padesAlone},
		{"xades", (*bench).xadesAlone},
		{"verify", (*bench).verifyAlone},
		{"large", (*bench).largePDF},
		{"growth", (*bench).growth},
		{"limits", (*bench).refusals},
		{"report", (*bench).largeReport},
		{"once", (*bench).exactlyOnce}, // before the log has anchors from an authority that verify does not know
		{"timestamp", (*bench).timestamps},
		{"latency", (*bench).latency},
		{"log", (*bench).logAlone},
		{"lookup", (*bench).lookUps},
		{"distant", (*bench).distantSigning},
		{"distant-log", (*bench).distantLog},
		{"distant-archive", (*bench).distantArchive},
		{"scale", (*bench).scaleOut},
		{"api", (*bench).submissions},
		{"redis", (*bench).redisCost},
		{"archive", (*bench).archive},
		{"batch", (*bench).largeBatch},
	}
}

type bench struct {
	options
	*stack
	filled  map[string]int // how many documents each corpus has
	outputs int            // prefixes handed out

	enqueueCPU float64 // seconds, over all its runs
}

func main() {
	var names []string
	for _, r := range rows() {
		names = append(names, r.name)
	}
	var o options
	cli := kong.Parse(&o, kong.Vars{"rows": fmt.Sprint(names)})
	for _, name := range o.Rows {
		if !slices.Contains(names, name) {
			cli.Fatalf("there is no row %q; choose among %v", name, names)
		}
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cli.FatalIfErrorf(run(ctx, o))
}

func run(ctx context.Context, o options) (err error) {
	b := &bench{options: o, filled: map[string]int{}}
	b.stack, err = startStack(ctx, o.Bin)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.stop()) }()
	for _, r := range rows() {
		if len(o.Rows) > 0 && !slices.Contains(o.Rows, r.name) || ctx.Err() != nil {
			continue
		}
		syscall.Sync() // or this row would pay for the last one's writes
		began := time.Now()
		figures, failure := r.run(b, ctx)
		failure = errors.Join(failure, b.stopWorkers())
		if failure != nil {
			fmt.Printf("%s FAILED: %v\n", r.name, failure)
			err = errors.Join(err, fmt.Errorf("row %s failed", r.name))
			continue
		}
		fmt.Printf("%s (%s)\n", r.name, time.Since(began).Round(time.Second))
		for _, f := range figures {
			fmt.Println(" ", f.line())
		}
		if !o.Quick {
			err = errors.Join(err, publish(o.Docs, r.name, figures))
		}
	}
	return errors.Join(err, ctx.Err())
}

// size scales a count or a length for a quick run.
func (b *bench) size(full int) int {
	if b.Quick {
		return max(1, full/b.Shrink)
	}
	return full
}

// A trial measures one thing once.
type trial func() (float64, error)

// interleave runs the trials in turn, so that a drift of the machine meets them all alike. It
// returns each trial's values.
func (b *bench) interleave(rounds int, trials ...trial) ([][]float64, error) {
	values := make([][]float64, len(trials))
	for range b.size(rounds) {
		for i, measure := range trials {
			value, err := measure()
			if err != nil {
				return nil, err
			}
			values[i] = append(values[i], value)
		}
	}
	return values, nil
}
