package dir

import (
	"sync"
	"time"
)

// A sync costs about as much for many changes as for one. So while several files are being
// written, a writer that needs one waits a moment, and the writers that arrive meanwhile share it.
const (
	waitForEachWriter = 300 * time.Microsecond
	maxGroupWait      = 8 * time.Millisecond
)

// groupWait returns how long to wait for other writers. One that is alone does not wait.
func (s *Store) groupWait() time.Duration {
	return min(time.Duration(s.writers.Load()-1)*waitForEachWriter, maxGroupWait)
}

// groups collects the items that are to be committed together, by a key.
type groups[T any] struct {
	mu   sync.Mutex
	open map[string]*group[T]
}

type group[T any] struct {
	items     []T
	committed chan struct{}
}

// join adds an item to the open group of a key, and returns once that group is committed. The
// caller that opens a group waits for others to join, and then calls commit. No item joins after
// commit has begun.
func (g *groups[T]) join(key string, item T, wait time.Duration, commit func([]T)) {
	g.mu.Lock()
	if joined := g.open[key]; joined != nil {
		joined.items = append(joined.items, item)
		g.mu.Unlock()
		<-joined.committed
		return
	}
	if g.open == nil {
		g.open = map[string]*group[T]{}
	}
	opened := &group[T]{items: []T{item}, committed: make(chan struct{})}
	g.open[key] = opened
	g.mu.Unlock()

	defer close(opened.committed)
	time.Sleep(wait)
	g.mu.Lock()
	delete(g.open, key)
	g.mu.Unlock()
	commit(opened.items)
}
