package queue

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/internal/clock"
)

// pipeliner sends the scripts that goroutines run at about the same time, asynq's included, to a
// server in one pipeline. A round trip costs both ends more than a script does. go-redis has such a
// feature too, but only as an experiment whose API may change.
type pipeliner struct {
	server *redis.Client
	gap    *atomic.Int64 // the least nanoseconds from one round trip to the next

	filling sync.Mutex // guards next
	next    *pipeline

	sending  sync.Mutex // held during a round trip, and guards lastSent
	lastSent time.Time
}

// pipeline holds the commands of one round trip.
type pipeline struct {
	commands redis.Pipeliner
	answered chan struct{} // closed once every command has its reply
}

// addHooks gives each of the queue's servers a pipeliner, behind the hooks that all servers share.
func (q *Queue) addHooks() {
	q.rdb.AddHook(commandHook(q.skipEmptyLanes))
	q.rdb.AddHook(commandHook(q.awaitSlot))
	q.rdb.AddHook(commandHook(pauseOnFailure))
	add := func(server *redis.Client) {
		p := &pipeliner{server: server, gap: &q.gap}
		server.AddHook(commandHook(p.hook))
	}
	switch rdb := q.rdb.(type) {
	case *redis.ClusterClient:
		rdb.OnNewNode(add)
	case *redis.Client:
		add(rdb)
	}
}

// commandHook is a redis.Hook for single commands.
type commandHook func(next redis.ProcessHook) redis.ProcessHook

func (h commandHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return h(next) }

func (commandHook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (commandHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

// pauseOnFailure slows asynq down while Redis refuses commands; it would spin otherwise.
func pauseOnFailure(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		err := next(ctx, cmd)
		if err != nil && cmd.Name() == "evalsha" && !errors.Is(err, redis.Nil) && !redis.HasErrorPrefix(err, "NOSCRIPT") {
			clock.Sleep(ctx, 100*time.Millisecond)
		}
		return err
	}
}

func (p *pipeliner) hook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		// Every job sends scripts and ZREM. asynq sends SADD with each of a producer's first tasks,
		// which would otherwise open a connection for each.
		frequent := cmd.Name() == "evalsha" || cmd.Name() == "zrem" || cmd.Name() == "sadd"
		if !frequent || ctx.Err() != nil {
			return next(ctx, cmd)
		}
		// The pipeline gets a copy, so that it never writes to the command of a caller who has left.
		sent, answered := p.add(cmd.Args())
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-answered:
		}
		switch cmd := cmd.(type) {
		case *redis.Cmd:
			cmd.SetVal(sent.Val())
		case *redis.IntCmd:
			n, _ := sent.Int64() // its error is returned below
			cmd.SetVal(n)
		}
		return sent.Err()
	}
}

// add puts a command in the next pipeline. It has its reply once answered is closed.
func (p *pipeliner) add(args []any) (cmd *redis.Cmd, answered <-chan struct{}) {
	p.filling.Lock()
	defer p.filling.Unlock()
	if p.next == nil {
		p.next = &pipeline{commands: p.server.Pipeline(), answered: make(chan struct{})}
		go p.send(p.next)
	}
	return p.next.commands.Do(context.Background(), args...), p.next.answered
}

// send waits for the round trip before it and for the gap, while more commands join, and then sends.
func (p *pipeliner) send(batch *pipeline) {
	p.sending.Lock()
	defer p.sending.Unlock()
	time.Sleep(time.Duration(p.gap.Load()) - time.Since(p.lastSent))
	p.lastSent = time.Now()

	p.filling.Lock()
	p.next = nil
	p.filling.Unlock()

	_, _ = batch.commands.Exec(context.Background()) // each command gets its own error
	close(batch.answered)
}
