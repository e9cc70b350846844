package queue

import (
	"context"
	"fmt"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/fault"
)

// Redis 6.2 added BLMOVE, ZADD GT and ZRANGE BYSCORE.
const (
	leastMajor = 6
	leastMinor = 2
)

// Check is [Queue.Ping], and also refuses a server that cannot run Signmill: one that is too old,
// or of another kind than the config says. A server that hides its INFO passes.
func (q *Queue) Check(ctx context.Context) error {
	if err := q.Ping(ctx); err != nil {
		return err
	}
	for _, s := range q.servers(ctx) {
		if err := s.check(); err != nil {
			return err
		}
	}
	// A Cluster node redirects a command for a key that another node holds. Each of these keys is in
	// a slot of its own that Signmill uses.
	for _, key := range []string{shared("cursor"), "asynq:queues", "asynq:{" + webhookQueue + "}:pending"} {
		if err := q.explain(q.rdb.Exists(ctx, key).Err()); err != nil {
			return err
		}
	}
	return nil
}

// Warnings names the settings by which Redis could lose jobs. A server that hides its INFO gives none.
func (q *Queue) Warnings(ctx context.Context) (warnings []string) {
	for _, s := range q.servers(ctx) {
		policy := s.info.Item("Memory", "maxmemory_policy")
		if policy != "" && policy != "noeviction" {
			warnings = append(warnings, s.address+" evicts keys when full ("+policy+"), and so may drop jobs; set maxmemory-policy noeviction")
		}
		if s.info.Item("Persistence", "aof_enabled") == "0" {
			warnings = append(warnings, s.address+" has no append-only file, so a restart loses queued jobs; set appendonly yes")
		}
	}
	return warnings
}

// server is what one Redis server says of itself.
type server struct {
	address string
	info    *redis.InfoCmd
}

// servers asks each master for its INFO.
func (q *Queue) servers(ctx context.Context) (all []server) {
	switch rdb := q.rdb.(type) {
	case *redis.Client:
		all = append(all, server{q.address, rdb.InfoMap(ctx)})
	case *redis.ClusterClient:
		var mu sync.Mutex
		_ = rdb.ForEachMaster(ctx, func(ctx context.Context, master *redis.Client) error {
			found := server{master.Options().Addr, master.InfoMap(ctx)}
			mu.Lock()
			defer mu.Unlock()
			all = append(all, found)
			return nil
		})
	}
	return all
}

func (s server) check() error {
	version := s.info.Item("Server", "redis_version") // Valkey gives the Redis version that it matches
	if tooOld(version) {
		return fault.New(fault.InvalidConfig, "the server at %s is Redis %s, and Signmill needs %d.%d or later", s.address, version, leastMajor, leastMinor).
			WithHint("upgrade Redis, or use Valkey")
	}
	if s.info.Item("Server", "redis_mode") == "sentinel" || s.info.Item("Server", "server_mode") == "sentinel" {
		return fault.New(fault.InvalidConfig, "redis.url names a Sentinel, %s", s.address).
			WithHint("list it under redis.sentinels instead, and set redis.master to the group's name")
	}
	return nil
}

func tooOld(version string) bool {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err != nil {
		return false
	}
	return major < leastMajor || major == leastMajor && minor < leastMinor
}
