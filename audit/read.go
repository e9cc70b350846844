package audit

import (
	"context"
	"iter"
	"time"
)

// Entries yields the entries from an index to the log's end. It checks the chain of those that
// it reads, but no checkpoint. An error is the last thing that it yields.
func (l *Log) Entries(ctx context.Context, from int64) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for s, err := range l.walk(ctx, from) {
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for _, e := range s.entries {
				if e.Index >= from && !yield(e, nil) {
					return
				}
			}
		}
	}
}

// Since is [Log.Entries] for the entries whose time is t or later. It finds the first by search.
func (l *Log) Since(ctx context.Context, t time.Time) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		from, err := l.before(ctx, t)
		if err != nil {
			yield(Entry{}, err)
			return
		}
		for e, err := range l.Entries(ctx, from) {
			if (err != nil || !e.Time.Before(t)) && !yield(e, err) {
				return
			}
		}
	}
}

// Head says how far a log has come. It is what the log claims: [Log.Check] tests it.
type Head struct {
	Entries  int64     `json:"entries"`
	Latest   time.Time `json:"latest,omitzero"` // the time of the newest entry
	Signed   int64     `json:"signed"`          // how many entries the last checkpoint covers
	Anchored int64     `json:"anchored"`        // how many entries the last anchor covers
}

// Head finds the log's end, in a number of requests that grows with the logarithm of its size.
func (l *Log) Head(ctx context.Context) (Head, error) {
	// Each is written after the next, so in this order a growing log shows none running ahead.
	anchored, err := l.last(ctx, anchors)
	if err != nil {
		return Head{}, err
	}
	signed, err := l.last(ctx, checkpoints)
	if err != nil {
		return Head{}, err
	}
	end, err := l.end(ctx)
	return Head{Entries: end.size, Latest: end.time, Signed: max(signed, 0), Anchored: max(anchored, 0)}, err
}

// end returns the tip of the last segment.
func (l *Log) end(ctx context.Context) (tip, error) {
	first, err := l.last(ctx, segments)
	if err != nil || first < 0 {
		return tip{}, err
	}
	s, err := l.segment(ctx, first)
	if err != nil {
		return tip{}, err
	}
	return s.end, nil
}

// before returns where the last segment starts that is wholly older than t, or else zero.
func (l *Log) before(ctx context.Context, t time.Time) (int64, error) {
	first, err := l.search(ctx, segments, func(first int64) (bool, error) {
		s, err := l.segment(ctx, first)
		return err == nil && s.Latest.Before(t), err
	})
	return max(first, 0), err
}

func (l *Log) segment(ctx context.Context, first int64) (*segment, error) {
	data, err := l.storage.Read(ctx, segments.name(first))
	if err != nil {
		return nil, err
	}
	return parseSegment(first, data)
}

// locate returns where the segment starts that would hold an index, or the index if none would.
func (l *Log) locate(ctx context.Context, index int64) (int64, error) {
	found := index
	if index == 0 {
		return 0, nil
	}
	// Segments are mostly either small or few, so a short look back often saves a long listing.
	for _, reach := range []int64{8, maxEntries} {
		seen := false
		for first, err := range l.numbers(ctx, segments, index-reach+1) {
			if err != nil {
				return 0, err
			}
			if first > index {
				break
			}
			found, seen = first, true
		}
		if seen {
			break
		}
	}
	return found, nil
}

// walk yields the segments from the one that holds an index, each checked to follow the last.
func (l *Log) walk(ctx context.Context, from int64) iter.Seq2[*segment, error] {
	return func(yield func(*segment, error) bool) {
		first, err := l.locate(ctx, max(from, 0))
		if err != nil {
			yield(nil, err)
			return
		}
		l.walkFrom(ctx, tip{size: first}, first == 0)(yield)
	}
}

// walkFrom yields the segments after a tip. Of a tip that is not known, only the size counts.
func (l *Log) walkFrom(ctx context.Context, start tip, startKnown bool) iter.Seq2[*segment, error] {
	return func(yield func(*segment, error) bool) {
		at, known := start, startKnown
		load := func(ctx context.Context, n int64) (loaded, error) {
			s, err := l.segment(ctx, n)
			return loaded{n, s, err}, nil
		}
		for next, err := range readAhead(ctx, l.numbers(ctx, segments, start.size), load) {
			if err == nil {
				err = next.after(at, known)
			}
			if !yield(next.segment, err) || err != nil {
				return
			}
			at, known = next.segment.end, true
		}
	}
}

// loaded holds back a segment's own error, because a gap before it comes first.
type loaded struct {
	first   int64
	segment *segment
	err     error
}

// after checks that the segment comes next.
func (l loaded) after(t tip, known bool) error {
	switch {
	case l.first > t.size:
		return damaged(t.size, "entry %d is missing: there is no %s, and the next segment starts at %d", t.size, segments.name(t.size), l.first)
	case l.first < t.size:
		return damaged(l.first, "entry %d is out of order: %s overlaps the segment before it", l.first, segments.name(l.first))
	case l.err != nil || !known:
		return l.err
	}
	return l.segment.follows(t)
}
