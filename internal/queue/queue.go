// Package queue keeps jobs in Redis: their records, their delivery and their way into the log.
//
// A job's record is the truth about it. Its task only names the job and wakes a
// worker, because asynq forgets tasks and may deliver one twice. Every change of state is one
// Lua script, and is safe to repeat. Job payloads, results and log entries are opaque here.
//
// Keys are spread over shards that each live in one Cluster slot. A job's record, its tasks
// and its place in listings are all in its shard.
package queue

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/singleflight"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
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
	scripts   map[string]*redis.Script

	gap         atomic.Int64          // see pipeliner
	slots       atomic.Pointer[slots] // see awaitSlot
	emptyLanes  sync.Map              // see skipEmptyLanes
	streamReads singleflight.Group    // see AwaitEntries
	endedJobs   atomic.Bool           // see sendWebhooks
	pullers     []*puller             // one for each shard
}

//go:embed lua
var lua embed.FS

// scriptFrame makes a script of common.lua and another file.
const scriptFrame = `%s
local reply = (function()
%s
end)()
writeindexes()
return reply`

// Scripts returns the source of each script as Redis gets it, by the name of its file.
func Scripts() map[string]string {
	files, _ := lua.ReadDir("lua") // embedded files cannot fail
	common, _ := lua.ReadFile("lua/common.lua")
	sources := map[string]string{}
	for _, file := range files {
		body, _ := lua.ReadFile("lua/" + file.Name())
		sources[file.Name()] = fmt.Sprintf(scriptFrame, common, body)
	}
	return sources
}

// Open connects on first use, so a Redis that is down shows as [fault.QueueUnavailable] then.
func Open(ctx context.Context, cfg config.Redis) (*Queue, error) {
	q := &Queue{shards: 1, retention: cmp.Or(cfg.Retention, config.DefaultRetention), scripts: map[string]*redis.Script{}}
	if len(cfg.Cluster) > 0 {
		q.shards = clusterShards
	}
	q.pullers = q.newPullers()
	var err error
	q.rdb, q.address, err = connect(ctx, cfg, q.shards)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "%v", err)
	}
	q.asynq = asynq.NewClientFromRedisClient(q.rdb)
	q.addHooks()

	for name, source := range Scripts() {
		q.scripts[name] = redis.NewScript(source)
	}
	return q, nil
}

// Close ends all connections, and with them any blocking command.
func (q *Queue) Close() error { return q.rdb.Close() }

// Ping reports whether Redis answers.
func (q *Queue) Ping(ctx context.Context) error { return q.explain(q.rdb.Ping(ctx).Err()) }

// Retention returns how long an ended job is remembered.
func (q *Queue) Retention() time.Duration { return q.retention }

func (q *Queue) shardOf(id string) int { return int(crc32.ChecksumIEEE([]byte(id))) % q.shards }

// prefix starts every key of a shard. The braces are the Cluster hash tag.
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
	case q.shards == 1 && strings.Contains(err.Error(), "MOVED "): // asynq keeps only an error's text
		return fault.New(fault.InvalidConfig, "redis.url names a node of a Redis Cluster, %s", q.address).
			WithHint("list the node under redis.cluster instead, as in: redis: {cluster: [%q]}", q.address)
	}
	hint := "start Redis, or correct redis.url in the config; then run the same command again"
	switch {
	case strings.Contains(err.Error(), "all sentinels"):
		hint = "check redis.sentinels and redis.master, and redis.sentinel_password if the Sentinels need one"
	case redis.IsAuthError(err), redis.IsPermissionError(err):
		hint = "check redis.username and redis.password, and that the user may run scripts on the keys signmill:* and asynq:*"
	case redis.IsOOMError(err):
		hint = "raise Redis's maxmemory, or lower redis.retention"
	}
	return fault.New(fault.QueueUnavailable, "cannot use Redis at %s: %w", q.address, err).WithHint("%s", hint)
}
