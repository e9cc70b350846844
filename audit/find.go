package audit

import (
	"context"
	"errors"
	"iter"
	"maps"
	"math"
	"slices"

	"github.com/signmill/signmill/fault"
)

// Find yields the entries that match a key, oldest first. It misses none that was durable when it
// was called. An error is the last thing that it yields.
//
// With an index, its requests grow with the logarithm of the log's size; without one, it reads the
// log. Entries come from the log itself, with their segment's chain checked but no checkpoint. A Log
// caches what it reads here, so use one for many calls.
func (l *Log) Find(ctx context.Context, key Key) iter.Seq2[Entry, error] {
	return l.find(ctx, key, math.MaxInt64, false)
}

// FindBefore is [Log.Find] for the entries before an index, newest first.
func (l *Log) FindBefore(ctx context.Context, key Key, index int64) iter.Seq2[Entry, error] {
	return l.find(ctx, key, index, true)
}

func (l *Log) find(ctx context.Context, key Key, before int64, newestFirst bool) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		if key.value == "" {
			return
		}
		view, firsts, err := l.candidates(ctx, key)
		if err != nil {
			yield(Entry{}, err)
			return
		}
		firsts = slices.DeleteFunc(firsts, func(first int64) bool { return first >= before })
		inOrder := slices.All[[]Entry]
		if newestFirst {
			slices.Reverse(firsts)
			inOrder = slices.Backward[[]Entry]
		}
		load := func(ctx context.Context, first int64) ([]Entry, error) { return l.cachedEntries(ctx, view, first) }
		for entries, err := range readAhead(ctx, infallible(firsts), load) {
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for i := range inOrder(entries) {
				if entries[i].Index < before && key.matches(&entries[i]) && !yield(unshared(entries[i]), nil) {
					return
				}
			}
		}
	}
}

// FindAny returns one of the entries that match a key and that accept approves of, or nil. It looks
// first in the segments that were read last, so entries near one another cost no requests.
func (l *Log) FindAny(ctx context.Context, key Key, accept func(Entry) bool) (*Entry, error) {
	if view := l.views.newest(); view != nil {
		for _, entries := range view.segments.values() {
			for i := range entries {
				if key.matches(&entries[i]) && accept(unshared(entries[i])) {
					return new(unshared(entries[i])), nil
				}
			}
		}
	}
	for e, err := range l.Find(ctx, key) {
		if err != nil {
			return nil, err
		}
		if accept(e) {
			return &e, nil
		}
	}
	return nil, nil
}

// unshared copies a cached entry for a caller, who may change it.
func unshared(e Entry) Entry {
	e.Details = maps.Clone(e.Details)
	return e
}

// candidates returns, in order, where the segments start that may hold a key.
func (l *Log) candidates(ctx context.Context, key Key) (*view, []int64, error) {
	view, err := l.currentView(ctx)
	if err != nil {
		return nil, nil, err
	}
	firsts, err := l.lookUp(ctx, view, key.hash())
	if err != nil || !view.partial {
		return view, firsts, err
	}
	for s, err := range l.walkFrom(ctx, view.end, true) {
		if err != nil {
			return nil, nil, err
		}
		if slices.ContainsFunc(s.entries, func(e Entry) bool { return key.matches(&e) }) {
			firsts = append(firsts, s.First)
		}
	}
	return view, firsts, nil
}

// lookUp returns, in order, where the segments start that the view lists under a hash.
func (l *Log) lookUp(ctx context.Context, view *view, hash uint64) ([]int64, error) {
	pages, err := inParallel(view.Blocks, func(b block) ([]posting, error) { return l.cachedPage(ctx, b, b.pageOf(hash)) })
	if err != nil {
		return nil, err
	}
	var firsts []int64
	for _, postings := range append(pages, view.recent) {
		for _, p := range postings {
			if p.hash == hash {
				firsts = append(firsts, p.segment)
			}
		}
	}
	slices.Sort(firsts)
	return slices.Compact(firsts), nil
}

func (l *Log) cachedPage(ctx context.Context, b block, page uint64) ([]posting, error) {
	return l.pages.get(ctx, b.pageName(page), func() ([]posting, int, error) {
		postings, err := l.readPage(ctx, b, page)
		if errors.Is(err, errBadIndex) {
			postings, err = l.pageFromLog(ctx, b, page)
		}
		return postings, len(postings) * postingSize, err
	})
}

// pageFromLog works out what a missing or damaged page should hold.
func (l *Log) pageFromLog(ctx context.Context, b block, page uint64) ([]posting, error) {
	var postings, all []posting
	for s, err := range l.walk(ctx, b.First) {
		if err != nil {
			return nil, err
		}
		all = postingsOf(all[:0], s)
		for _, p := range all {
			if b.pageOf(p.hash) == page {
				postings = append(postings, p)
			}
		}
		if s.end.size >= b.End {
			break
		}
	}
	return postings, nil
}

func (l *Log) cachedEntries(ctx context.Context, view *view, first int64) ([]Entry, error) {
	const entrySize = 1 << 10 // about, in memory
	return view.segments.get(ctx, first, func() ([]Entry, int, error) {
		s, err := l.segment(ctx, first)
		if fault.CodeOf(err) == fault.SourceNotFound {
			err = damaged(first, "entry %d is missing: the index lists %s, which does not exist", first, segments.name(first))
		}
		if err != nil {
			return nil, 0, err
		}
		return s.entries, len(s.entries) * entrySize, nil
	})
}

func infallible[T any](values []T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, value := range values {
			if !yield(value, nil) {
				return
			}
		}
	}
}
