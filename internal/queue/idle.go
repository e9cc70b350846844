package queue

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/internal/clock"
)

// This file lets an idle worker wait on blocking commands, where it would otherwise poll. Hosted
// Redis services bill for each command.

// blockFor is how long one blocking command waits. It also bounds how long a dead connection can
// hide new work.
const blockFor = 5 * time.Second

// blockingPerShard is how many connections a worker may hold in blocking commands: one for each
// lane, one for the webhooks and one for the log's stream.
const blockingPerShard = 6

// skipEmptyLanes is a hook that answers asynq's polls of a lane itself, for as long as the lane is
// known to be empty. asynq has no blocking dequeue.
func (q *Queue) skipEmptyLanes(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		list, isPoll := polledList(cmd)
		if !isPoll {
			return next(ctx, cmd)
		}
		if _, empty := q.emptyLanes.Load(list); empty {
			return redis.Nil
		}
		err := next(ctx, cmd)
		if errors.Is(err, redis.Nil) {
			q.watchLane(list)
			q.noteEmptyLane(list)
		}
		return err
	}
}

// polledList recognizes asynq's dequeue script by its first two keys, and returns the list of
// pending tasks that it would pop.
func polledList(cmd redis.Cmder) (list string, ok bool) {
	args := cmd.Args() // EVALSHA, the script's digest, the number of keys, the keys
	if cmd.Name() != "evalsha" || len(args) < 5 {
		return "", false
	}
	first, _ := args[3].(string)
	second, _ := args[4].(string)
	return first, strings.HasSuffix(first, "}:pending") && strings.HasSuffix(second, "}:paused")
}

// watchLane marks a list of pending tasks as empty until it holds one.
func (q *Queue) watchLane(list string) {
	if _, watched := q.emptyLanes.LoadOrStore(list, true); watched {
		return
	}
	go func() {
		defer q.emptyLanes.Delete(list)
		// Moving a list's last element to its own end changes nothing, but blocks while the list is
		// empty. After a timeout or an error, asynq's next poll goes to Redis.
		q.rdb.BLMove(context.Background(), list, list, "RIGHT", "RIGHT", blockFor)
	}()
}

// AwaitEntries returns once an entry may be waiting for the log, and after a second in any case.
func (q *Queue) AwaitEntries(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	for shard := range q.shards {
		stream := prefix(shard) + "entries"
		// A read that an earlier call left blocking is joined, and not repeated.
		read := q.streamReads.DoChan(stream, func() (any, error) {
			err := q.rdb.XRead(context.Background(), &redis.XReadArgs{Streams: []string{stream, "0"}, Count: 1, Block: blockFor}).Err()
			if err != nil && !errors.Is(err, redis.Nil) {
				clock.Sleep(ctx, 100*time.Millisecond) // or the caller would spin while Redis is down
			}
			return nil, nil
		})
		go func() {
			select {
			case <-read:
				cancel()
			case <-ctx.Done():
			}
		}()
	}
	<-ctx.Done()
}
