package dir

import (
	"sync"
	"time"
)

// A sync costs about as much for many changes as for one. So while several files are being
// written, a writer that needs one waits a moment, and the writers that arrive meanwhile share it.
const (
	waitForEachWriter = 300 * time.Microsecond
	maxGroupWait      = 20 * time.Millisecond

	// A group that has reached this size waits no longer, so the waits never limit the rate.
	fullGroup = 20
)

// groups collects the items that are to be committed together, by a key.
type groups[T any] struct {
	mu   sync.Mutex
	open map[string]*group[T]
}

type group[T any] struct {
	items     []T
	full      chan struct{}
	committed chan struct{}
}

// join adds an item to the open group of a key, and returns once that group is committed. The
// caller that opens a group waits for others to join, and then calls commit. No item joins after
// commit has begun.
//
// writers counts those who may yet join, and the caller. One that is alone does not wait.
func (g *groups[T]) join(key string, item T, writers int64, commit func([]T)) {
	g.mu.Lock()
	if joined := g.open[key]; joined != nil {
		joined.items = append(joined.items, item)
		if len(joined.items) == fullGroup {
			close(joined.full)
		}
		g.mu.Unlock()
		<-joined.committed
		return
	}
	if g.open == nil {
		g.open = map[string]*group[T]{}
	}
	opened := &group[T]{items: []T{item}, full: make(chan struct{}), committed: make(chan struct{})}
	g.open[key] = opened
	g.mu.Unlock()

	defer close(opened.committed)
	if writers > 1 {
		select {
		case <-time.After(min(time.Duration(writers-1)*waitForEachWriter, maxGroupWait)):
		case <-opened.full:
		}
	}
	g.mu.Lock()
	delete(g.open, key)
	g.mu.Unlock()
	commit(opened.items)
}
