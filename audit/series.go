package audit

import (
	"context"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"sync"
)

// series is a folder of files that are named by number.
type series struct{ folder, suffix string }

var (
	segments    = series{"segments", ".jsonl"}   // by the index of the first entry
	checkpoints = series{"checkpoints", ".note"} // by the number of entries covered
	anchors     = series{"anchors", ".tst"}      // as the checkpoint that each stamps
)

const maxNumber = 1e15 - 1

func (s series) name(n int64) string { return fmt.Sprintf("%s/%015d%s", s.folder, n, s.suffix) }

// numbers yields the numbers of a series, from a number up. It passes over other files.
func (l *Log) numbers(ctx context.Context, s series, from int64) iter.Seq2[int64, error] {
	return func(yield func(int64, error) bool) {
		after := ""
		if from > 0 {
			after = s.name(min(from-1, maxNumber))
		}
		for name, err := range l.storage.List(ctx, s.folder, after) {
			if err != nil {
				yield(0, err)
				return
			}
			n, err := strconv.ParseUint(strings.TrimSuffix(strings.TrimPrefix(name, s.folder+"/"), s.suffix), 10, 63)
			if err == nil && n <= maxNumber && s.name(int64(n)) == name && !yield(int64(n), nil) {
				return
			}
		}
	}
}

// first returns the least number of a series that is at least from, or -1.
func (l *Log) first(ctx context.Context, s series, from int64) (int64, error) {
	for n, err := range l.numbers(ctx, s, from) {
		return n, err
	}
	return -1, nil
}

// last returns the greatest number of a series, or -1.
func (l *Log) last(ctx context.Context, s series) (int64, error) {
	return l.search(ctx, s, func(int64) (bool, error) { return true, nil })
}

// search returns the greatest number for which holds is true, or -1. It must be true up to
// some number and false from there on. S3 lists only forwards, so this gallops, then bisects.
func (l *Log) search(ctx context.Context, s series, holds func(int64) (bool, error)) (int64, error) {
	low, high := int64(-1), int64(maxNumber+1)
	for step := int64(1); low+1 < high; step = min(step*8, maxNumber) {
		probe := min(low+step, (low+high)/2)
		n, err := l.first(ctx, s, probe)
		ok := err == nil && n >= 0 && n < high
		if ok {
			ok, err = holds(n)
		}
		switch {
		case err != nil:
			return 0, err
		case ok:
			low = n
		default:
			high = probe
		}
	}
	return low, nil
}

// readAhead yields load's result for each number, in order, with several loads at work. An
// error is the last thing that it yields.
func readAhead[T any](ctx context.Context, numbers iter.Seq2[int64, error], load func(context.Context, int64) (T, error)) iter.Seq2[T, error] {
	const window = 16
	type result struct {
		value T
		err   error
	}
	return func(yield func(T, error) bool) {
		var loads sync.WaitGroup
		defer loads.Wait()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		var queue []chan result
		drainTo := func(length int) bool {
			for ; len(queue) > length; queue = queue[1:] {
				if r := <-queue[0]; !yield(r.value, r.err) || r.err != nil {
					return false
				}
			}
			return true
		}
		for n, err := range numbers {
			done := make(chan result, 1)
			loads.Go(func() {
				r := result{err: err}
				if err == nil {
					r.value, r.err = load(ctx, n)
				}
				done <- r
			})
			queue = append(queue, done)
			if !drainTo(window) {
				return
			}
		}
		drainTo(0)
	}
}
