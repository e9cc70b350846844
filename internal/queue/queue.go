// Package queue keeps jobs in Redis: their records, their delivery and their way into the log.
//
// A job's record is the truth about it. The asynq task only carries a ticket that wakes a
// worker, because asynq forgets tasks and may deliver one twice. Every change of state is one
// Lua script, and is safe to repeat. Job payloads, results and log entries are opaque here.
//
// Keys are spread over shards that each live in one Cluster slot. A job's record, its tickets
// and its place in listings are all in its shard.
package queue

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"hash/crc32"
	"sync/atomic"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/fault"
)

// clusterShards is part of the stored layout: changing it would strand queued jobs.
const clusterShards = 12

// Queue is a connection to Redis. It is safe for concurrent use.
type Queue struct {
	rdb       redis.UniversalClient
	asynq     *asynq.Client
	address   string
	shards    int
	retention time.Duration
	gap       atomic.Int64 // see shuttle
	scripts   map[string]*redis.Script
}

//go:embed lua
var lua embed.FS

// Open connects on first use, so a Redis that is down shows as [fault.QueueUnavailable] then.
func Open(ctx context.Context, cfg Config) (*Queue, error) {
	rdb, address, err := connect(ctx, cfg)
	if err != nil {
		return nil, err
	}
	q := &Queue{
		rdb: rdb, asynq: asynq.NewClientFromRedisClient(rdb), address: address, shards: 1,
		retention: cmp.Or(cfg.Retention, defaultRetention), scripts: map[string]*redis.Script{},
	}
	q.addHooks()
	if len(cfg.Cluster) > 0 {
		q.shards = clusterShards
	}
	files, _ := lua.ReadDir("lua") // embedded files cannot fail
	common, _ := lua.ReadFile("lua/common.lua")
	for _, file := range files {
		body, _ := lua.ReadFile("lua/" + file.Name())
		q.scripts[file.Name()] = redis.NewScript(string(common) + string(body))
	}
	return q, nil
}

// Close ends the connection.
func (q *Queue) Close() error { return q.rdb.Close() }

// Ping reports whether Redis answers.
func (q *Queue) Ping(ctx context.Context) error { return q.explain(q.rdb.Ping(ctx).Err()) }

// Retention returns how long an ended job is remembered.
func (q *Queue) Retention() time.Duration { return q.retention }

func (q *Queue) shardOf(id string) int { return int(crc32.ChecksumIEEE([]byte(id))) % q.shards }

func prefix(shard int) string { return fmt.Sprintf("signmill:{%d}:", shard) }

// shared names a key that belongs to no job.
func shared(name string) string { return prefix(0) + name }

// run runs a script in a shard. Every script takes the retention before its own arguments.
func (q *Queue) run(ctx context.Context, script string, shard int, args ...any) *redis.Cmd {
	args = append([]any{int(q.retention.Seconds())}, args...)
	cmd := q.scripts[script].Run(ctx, q.rdb, []string{prefix(shard)}, args...)
	cmd.SetErr(q.explain(cmd.Err()))
	return cmd
}

// explain gives a Redis error its code. A missing key is no error.
func (q *Queue) explain(err error) error {
	switch {
	case err == nil, errors.Is(err, redis.Nil):
		return nil
	case errors.Is(err, context.Canceled):
		return err
	}
	hint := "start Redis, or mend redis.url in the config; then run the same command again"
	switch {
	case redis.IsAuthError(err), redis.IsPermissionError(err):
		hint = "check redis.username and redis.password, and that the user may run scripts on the keys signmill:* and asynq:*"
	case redis.IsOOMError(err):
		hint = "raise Redis's maxmemory, or lower redis.retention"
	}
	return fault.New(fault.QueueUnavailable, "cannot use Redis at %s: %w", q.address, err).WithHint("%s", hint)
}
