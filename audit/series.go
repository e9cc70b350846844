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

// numbers yields the numbers of a series, from a number up. It skips other files.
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

// firstFew returns the least numbers of a series that are at least from, up to a count.
func (l *Log) firstFew(ctx context.Context, s series, from int64, count int) (found []int64, err error) {
	for n, err := range l.numbers(ctx, s, from) {
		if err != nil {
			return nil, err
		}
		found = append(found, n)
		if len(found) == count {
			break
		}
	}
	return found, nil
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

// How many files readAhead loads at once. A file's number counts entries, so where the numbers are
// close together the files are small, and many loads can hide a distant store's latency.
const (
	leastAhead   = 16
	mostAhead    = 256
	entriesAhead = leastAhead * maxEntries
)

// readAhead yields load's result for each number, in order, with several loads at work. An
// error is the last thing that it yields.
func readAhead[T any](ctx context.Context, numbers iter.Seq2[int64, error], load func(context.Context, int64) (T, error)) iter.Seq2[T, error] {
	type loading struct {
		number int64
		done   chan struct{}
		value  T
		err    error
	}
	return func(yield func(T, error) bool) {
		var loads sync.WaitGroup
		defer loads.Wait()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		var queue []*loading
		yieldOldest := func() bool {
			oldest := queue[0]
			queue[0] = nil
			queue = queue[1:]
			<-oldest.done
			return yield(oldest.value, oldest.err) && oldest.err == nil
		}
		for n, err := range numbers {
			l := &loading{number: n, done: make(chan struct{}), err: err}
			loads.Go(func() {
				defer close(l.done)
				if l.err == nil {
					l.value, l.err = load(ctx, n)
				}
			})
			queue = append(queue, l)
			for len(queue) > mostAhead || len(queue) > leastAhead && max(n-queue[0].number, queue[0].number-n) > entriesAhead {
				if !yieldOldest() {
					return
				}
			}
		}
		for len(queue) > 0 {
			if !yieldOldest() {
				return
			}
		}
	}
}

// pullEarly is [iter.Pull2], but starts on the first value at once, beside the caller's own reads.
func pullEarly[T any](ctx context.Context, open func(context.Context) iter.Seq2[T, error]) (pull func() (T, error, bool), stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	next, stopNext := iter.Pull2(open(ctx))
	var (
		early       sync.WaitGroup
		first       T
		err         error
		more, taken bool
	)
	early.Go(func() { first, err, more = next() })
	pull = func() (T, error, bool) {
		if taken {
			return next()
		}
		early.Wait()
		taken = true
		return first, err, more
	}
	return pull, func() {
		cancel()
		early.Wait()
		stopNext()
	}
}
