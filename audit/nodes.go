package audit

import (
	"context"
	"math/bits"
	"slices"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/signmill/signmill/fault"
)

const (
	// cachedSegments is more than one proof touches in a log of a trillion entries.
	cachedSegments = 48

	// How far readOn goes.
	segmentsOn = cachedSegments / 2
	entriesOn  = 4 * maxEntries
)

// nodes finds the tree's hashes. Each follows from the one segment that holds the last entry
// below it. It is not safe for concurrent use.
type nodes struct {
	log    *Log
	recent []*segment // the most recently used first
}

// cached returns the segment at hand that holds an entry, or nil.
func (n *nodes) cached(index int64) *segment {
	for _, s := range n.recent {
		if s.First <= index && index < s.end.size {
			return s
		}
	}
	return nil
}

// use makes a segment the most recently used.
func (n *nodes) use(s *segment) {
	s.entries = nil // most of its memory, and the lines say the same
	n.recent = slices.DeleteFunc(n.recent, func(other *segment) bool { return other.First == s.First })
	n.recent = slices.Insert(n.recent[:min(len(n.recent), cachedSegments-1)], 0, s)
}

// holding returns the segment that holds an entry.
func (n *nodes) holding(ctx context.Context, index int64) (*segment, error) {
	if s := n.cached(index); s != nil {
		n.use(s)
		return s, nil
	}
	first, err := n.start(ctx, index)
	if err != nil {
		return nil, err
	}
	s, err := n.log.segment(ctx, first)
	if fault.CodeOf(err) == fault.SourceNotFound || err == nil && index >= s.end.size {
		return nil, fault.New(fault.NotFound, "the log has no entry %d", index)
	}
	if err != nil {
		return nil, err
	}
	n.use(s)
	return s, nil
}

// start is [Log.locate], but needs no listing for the entry that follows a segment at hand.
func (n *nodes) start(ctx context.Context, index int64) (int64, error) {
	if n.cached(index-1) != nil {
		return index, nil
	}
	return n.log.locate(ctx, index)
}

// readOn loads the segments that follow those at hand from an entry on, all at once. It does nothing
// while those at hand reach end, or reach half as far as it would read.
// It reports no failure: whoever needs a segment reads it again.
func (n *nodes) readOn(ctx context.Context, index, end int64) {
	next, held := index, 0
	for s := n.cached(next); s != nil; s = n.cached(next) {
		next = s.end.size
		held++
	}
	if next >= end || held > segmentsOn/2 || next-index > entriesOn/2 || n.cached(next-1) == nil {
		return
	}
	wanted := func(yield func(int64, error) bool) {
		for first, err := range n.log.numbers(ctx, segments, next) {
			held++
			if err != nil || first >= index+entriesOn || held > segmentsOn || n.cached(first) == nil && !yield(first, nil) {
				return
			}
		}
	}
	for s, err := range readAhead(ctx, wanted, n.log.segment) {
		if err == nil {
			n.use(s)
		}
	}
}

// reader serves the hashes of the tree, taking those that it can from the edge of a segment at hand.
func (n *nodes) reader(ctx context.Context) tlog.HashReader {
	return tlog.HashReaderFunc(func(indexes []int64) ([]tlog.Hash, error) {
		hashes := make([]tlog.Hash, len(indexes))
		for i, index := range indexes {
			level, position := tlog.SplitStoredHashIndex(index)
			var ok bool
			hashes[i], ok = n.onEdge(level, position)
			if ok {
				continue
			}
			last := (position+1)<<level - 1
			s, err := n.holding(ctx, last)
			if fault.CodeOf(err) == fault.NotFound {
				return nil, damaged(last, "entry %d is missing, though a checkpoint covers it", last)
			}
			if err != nil {
				return nil, err
			}
			hashes[i] = s.stored[index-tlog.StoredHashIndex(0, s.First)]
		}
		return hashes, nil
	})
}

// onEdge looks for a node among the edges at hand. The edge of a tree has a node for each
// bit that is set in its size.
func (n *nodes) onEdge(level int, position int64) (tlog.Hash, bool) {
	for _, s := range n.recent {
		if above := s.First >> level; above == position+1 && above&1 == 1 {
			return s.Edge[bits.OnesCount64(uint64(above))-1], true
		}
	}
	return tlog.Hash{}, false
}

// extends checks that the log at t grew from an earlier tree, which a witness vouches for.
func (l *Log) extends(ctx context.Context, t tip, size int64, root tlog.Hash, witness string) error {
	if size == 0 || size == t.size && root == t.root() {
		return nil
	}
	proof, err := tlog.ProveTree(t.size, size, (&nodes{log: l}).reader(ctx))
	if err != nil {
		return err
	}
	if tlog.CheckTree(proof, t.size, t.root(), size, root) != nil {
		return damaged(0, "an entry from 0 to %d is changed: the log does not match %s", size-1, witness)
	}
	return nil
}
