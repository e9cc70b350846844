// Package backend opens a program's connections to Redis and the store, once for all its parts.
//
// Start with [Open]. A tasks.Client is defined as a [Conn], so a program that holds one gets a
// client on the same connections by conversion: (*tasks.Client)(conn). That keeps internal types
// out of the public API, and is why Conn's fields are not exported.
package backend

import (
	"context"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/stores"
)

// Conn holds the connections that a config describes. It is safe for concurrent use.
type Conn struct {
	queue *queue.Queue
	store store.Store
}

// Open makes no request, so it succeeds while Redis or the store is down.
func Open(ctx context.Context, cfg *config.Config) (*Conn, error) {
	s, err := stores.Open(cfg)
	if err != nil {
		return nil, err
	}
	q, err := queue.Open(ctx, cfg.Redis)
	if err != nil {
		return nil, err
	}
	return &Conn{queue: q, store: s}, nil
}

// Queue returns the job queue in Redis. Closing it ends the connections.
func (c *Conn) Queue() *queue.Queue { return c.queue }

// Store returns the store of documents and the audit log.
func (c *Conn) Store() store.Store { return c.store }
