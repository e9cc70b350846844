package audit

import (
	"container/list"
	"context"
	"sync"
)

// cache keeps the values that were used last, up to a number of bytes. Callers that want one value
// at the same time share one load.
type cache[K comparable, V any] struct {
	limit int

	mu    sync.Mutex
	used  int
	items map[K]*cached[K, V]
	order list.List // of the loaded items, the most recently used first
}

type cached[K comparable, V any] struct {
	key     K
	value   V
	size    int
	done    chan struct{} // closed once the load has ended, well or not
	element *list.Element // nil until it is loaded
}

// get returns a key's value. Failures are not shared, since the cause may be one caller's context.
func (c *cache[K, V]) get(ctx context.Context, key K, load func() (value V, size int, err error)) (V, error) {
	for {
		item, loaded, isNew := c.find(key)
		if loaded {
			return item.value, nil
		}
		if isNew {
			value, size, err := load()
			c.finish(item, value, size, err)
			return value, err
		}
		select {
		case <-item.done:
		case <-ctx.Done():
			var none V
			return none, ctx.Err()
		}
	}
}

// find returns a key's item. If that is new, the caller must load and finish it.
func (c *cache[K, V]) find(key K) (item *cached[K, V], loaded, isNew bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	item = c.items[key]
	if item == nil {
		if c.items == nil {
			c.items = map[K]*cached[K, V]{}
		}
		item = &cached[K, V]{key: key, done: make(chan struct{})}
		c.items[key] = item
		return item, false, true
	}
	if item.element != nil {
		c.order.MoveToFront(item.element)
	}
	return item, item.element != nil, false
}

func (c *cache[K, V]) finish(item *cached[K, V], value V, size int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer close(item.done)
	if err != nil {
		delete(c.items, item.key)
		return
	}
	item.value, item.size = value, size
	item.element = c.order.PushFront(item)
	c.used += size
	for c.used > c.limit && c.order.Len() > 1 {
		oldest := c.order.Remove(c.order.Back()).(*cached[K, V])
		delete(c.items, oldest.key)
		c.used -= oldest.size
	}
}

// values returns what is loaded, the most recently used first.
func (c *cache[K, V]) values() []V {
	c.mu.Lock()
	defer c.mu.Unlock()
	values := make([]V, 0, c.order.Len())
	for e := c.order.Front(); e != nil; e = e.Next() {
		values = append(values, e.Value.(*cached[K, V]).value)
	}
	return values
}
