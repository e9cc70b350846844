package audit

import (
	"context"
	"iter"
	"slices"
	"time"
)

// seal is a stored checkpoint, with the time of its anchor if it has one.
type seal struct {
	checkpoint
	note     []byte
	anchored time.Time
	err      error // held back until the check reaches it, so that damage is reported in the log's order
}

// seals yields the log's checkpoints in order, each checked on its own. One that fails still has its size.
func (l *Log) seals(ctx context.Context, pins Pins) iter.Seq2[seal, error] {
	return func(yield func(seal, error) bool) {
		var anchored []int64 // some thousands a year
		for size, err := range l.numbers(ctx, anchors, 1) {
			if err != nil {
				yield(seal{}, err)
				return
			}
			anchored = append(anchored, size)
		}
		readAhead(ctx, l.sealSizes(ctx, anchored), func(ctx context.Context, size int64) (seal, error) {
			_, hasAnchor := slices.BinarySearch(anchored, size)
			return l.seal(ctx, size, hasAnchor, pins)
		})(yield)
	}
}

// sealSizes merges the sizes of the checkpoints with those of the anchors, so that an anchor whose
// checkpoint is gone gets noticed.
func (l *Log) sealSizes(ctx context.Context, anchored []int64) iter.Seq2[int64, error] {
	return func(yield func(int64, error) bool) {
		for size, err := range l.numbers(ctx, checkpoints, 1) {
			for ; len(anchored) > 0 && anchored[0] <= size; anchored = anchored[1:] {
				if anchored[0] < size && !yield(anchored[0], nil) {
					return
				}
			}
			if !yield(size, err) {
				return
			}
		}
		if len(anchored) > 0 {
			yield(anchored[0], nil)
		}
	}
}

func (l *Log) seal(ctx context.Context, size int64, hasAnchor bool, pins Pins) (seal, error) {
	c, note, err := l.checkpoint(ctx, size, pins.Keys)
	c.size = size
	s := seal{checkpoint: c, note: note}
	if err != nil || !hasAnchor {
		return s, err
	}
	token, err := l.storage.Read(ctx, anchors.name(size))
	if err != nil {
		return s, err
	}
	s.anchored, err = pins.checkAnchor(ctx, token, note)
	if err != nil {
		return s, damaged(0, "%s cannot be relied on: %v", anchors.name(size), err)
	}
	return s, nil
}
