package audit

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
)

const (
	// viewLife bounds how long a view outlives a rebuilt index, or a log that was restored.
	viewLife = time.Minute

	maxRecent       = 1 << 20 // postings, past which a view stops taking in unindexed segments
	pageCacheSize   = 16 << 20
	recentCacheSize = 8 << 20
)

// view is what look-ups know of a log: a stored head, extended in memory by the segments after it.
// It never changes once look-ups use it.
type view struct {
	indexHead
	partial  bool // the log goes on, but is too far ahead of its index to hold in memory
	segments *cache[int64, []Entry]
	opened   time.Time
	refresh  int64 // the number of the refresh that made it
}

// views holds a log's newest view.
type views struct {
	turn      chan struct{} // a lock, held during a refresh, that can be waited for with a context
	refreshes atomic.Int64  // how many have begun
	current   atomic.Pointer[view]
}

// newest returns nil if there is no view, or it has expired.
func (v *views) newest() *view {
	current := v.current.Load()
	if current == nil || time.Since(current.opened) > viewLife {
		return nil
	}
	return current
}

// currentView returns a view of all that was durable when it was called. Callers that wait
// together are served by one refresh.
func (l *Log) currentView(ctx context.Context) (*view, error) {
	begun := l.views.refreshes.Load()
	select {
	case l.views.turn <- struct{}{}:
		defer func() { <-l.views.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	last := l.views.newest()
	if last != nil && last.refresh > begun {
		return last, nil
	}
	refresh := l.views.refreshes.Add(1)
	next, err := l.startView(ctx, last)
	if err != nil {
		return nil, err
	}
	next.refresh = refresh
	if err := l.extendView(ctx, &next); err != nil {
		return nil, err
	}
	l.views.current.Store(&next)
	return &next, nil
}

// startView returns a copy of the last view, unless there is none or the stored index has overtaken it.
func (l *Log) startView(ctx context.Context, last *view) (view, error) {
	if last != nil && !last.partial {
		return *last, nil
	}
	head, _, err := l.readIndexHead(ctx)
	if err != nil {
		return view{}, err
	}
	if last != nil && head.Entries <= last.Entries {
		return *last, nil
	}
	return view{indexHead: head, segments: &cache[int64, []Entry]{limit: recentCacheSize}, opened: time.Now()}, nil
}

// extendView takes in the segments that follow the view. It may append to postings that an earlier
// view shares, which is safe: each reads only up to its own length.
func (l *Log) extendView(ctx context.Context, v *view) error {
	if v.partial {
		return nil
	}
	// Mostly there are few or none, and asking for one by name is cheaper than a listing.
	for range 3 {
		s, err := l.segment(ctx, v.end.size)
		if fault.CodeOf(err) == fault.SourceNotFound {
			return nil
		}
		if err != nil {
			return err
		}
		if err := s.follows(v.end); err != nil {
			return err
		}
		v.add(s)
	}
	for s, err := range l.walkFrom(ctx, v.end, true) {
		if err != nil {
			return err
		}
		v.add(s)
		if len(v.recent) > maxRecent {
			v.partial = true
			break
		}
	}
	return nil
}
