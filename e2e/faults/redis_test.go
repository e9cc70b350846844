package faults

import (
	"fmt"
	"net"
	"os/exec"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/tasks"
)

// underLoad submits jobs to a token that is slow enough for a fault to fall among them.
func (r *rig) underLoad(n int) (wait func()) {
	r.shim.Latency.Store(int64(200 * time.Millisecond))
	before := len(r.outputs())
	wait = r.submit(r.mixed(n)...)
	r.awaitOutputs(before + n/10)
	return wait
}

// redisAway is killed, and comes back with its append-only file after asynq's leases have run out.
func redisAway(r *rig) {
	r.startThree()
	wait := r.underLoad(200)
	r.redis.Kill()
	r.last(35 * time.Second)
	r.redis.Start(r)
	wait()
}

func redisFull(r *rig) {
	r.startThree()
	wait := r.underLoad(200)
	r.ok(r.rdb.ConfigSet(r.ctx, "maxmemory", "1").Err())
	if _, err := r.client().Submit(r.ctx, r.job("a.pdf", "refused")); fault.CodeOf(err) != fault.QueueUnavailable || !strings.Contains(fault.From(err).Hint, "maxmemory") {
		r.Errorf("a full Redis answered %v", err)
	}
	r.last(20 * time.Second)
	r.ok(r.rdb.ConfigSet(r.ctx, "maxmemory", "0").Err())
	wait()
}

// redisLost loses everything in the middle of a batch, along with a worker that has just
// published. It then loses everything again.
func redisLost(r *rig) {
	args := r.putFolder(40)
	victim := r.start()
	r.run(r.job("a.json", "before"))
	loss := r.lay(&trap{on: r.either("^PUT .*/out/25.json", "finish.lua .*/out/25.json"), landed: !r.root.IsFile(), then: func() {
		victim.Kill()
		r.rdb.FlushAll(r.ctx)
	}})
	if err := r.command(r.enqueue, args...).Run(); err == nil || loss.sprung.Load() == 0 {
		r.Errorf("enqueue ended with %v", err)
	}
	r.start()
	r.start()
	r.enqueueAll(40, args)

	r.ok(r.rdb.FlushAll(r.ctx).Err())
	writes := r.lay(&trap{on: "^PUT .*/out/", times: always, reply: proceed})
	r.enqueueAll(40, args)
	if writes.sprung.Load() > 0 {
		r.Errorf("%d documents were signed again", writes.sprung.Load())
	}
}

// shortBatch loses a job and keeps its batch, as a replica that takes over can.
func shortBatch(r *rig) {
	args := r.putFolder(3)
	r.lay(&trap{on: "^hset .* sealed", reply: proceed, then: func() {
		for _, view := range r.rdb.Keys(r.ctx, "*view:batch:*").Val() {
			r.rdb.Del(r.ctx, record(r.rdb.ZPopMax(r.ctx, view).Val()[0].Member.(string)))
		}
	}})
	if err := r.command(r.enqueue, append(args, "--detach")...).Run(); err == nil || len(r.logged("has lost 1 of")) == 0 {
		r.Errorf("enqueue ended with %v", err)
	}
	r.start()
	r.enqueueAll(3, args)
}

// oldLog submits work again after Redis has forgotten it, and shows that Redis does forget.
func oldLog(r *rig) {
	r.config.Redis.Retention, r.direct.Redis.Retention = time.Minute, time.Minute
	r.start()
	jobs := []tasks.Job{r.job("a.pdf", "old"), r.job("a.xml", "old"), r.job("a.json", "old")}
	r.run(jobs...)
	r.await("Redis to forget", func() bool {
		r.last(time.Second)
		return len(r.rdb.Keys(r.ctx, "*}:job:*").Val())+len(r.rdb.Keys(r.ctx, "*batch:*").Val())+len(r.rdb.Keys(r.ctx, "asynq:*:t:*").Val()) == 0
	})
	if n := r.rdb.XLen(r.ctx, "signmill:{0}:entries").Val(); n > 0 {
		r.Errorf("%d entries are still in the stream", n)
	}

	// One is cancelled first, so that Redis knows of an entry of it, but not of its success.
	r.stopAll()
	id, err := r.client().Submit(r.ctx, jobs[0])
	r.ok(err)
	r.ok(r.client().Cancel(r.ctx, id))
	r.start()
	r.await("the cancellation's entry", func() bool { result, _ := r.client().Get(r.ctx, id); return result.AuditIndex != nil })
	r.run(jobs[0])
	r.run(jobs...)
}

func redisWarnings(r *rig) { r.requireWarnings(r.rdb) }

// requireWarnings gives a server each unsafe setting, of which worker check must then warn.
func (r *rig) requireWarnings(server *redis.Client) {
	for _, c := range []struct{ name, value, advice string }{
		{"maxmemory-policy", "allkeys-lru", "set maxmemory-policy noeviction"}, {"appendonly", "no", "set appendonly yes"},
	} {
		r.ok(server.ConfigSet(r.ctx, c.name, c.value).Err())
		r.ok(r.report(r.worker, "check"))
		if len(r.logged(c.advice)) != 1 {
			r.Errorf("with %s %s, worker check has said %q", c.name, c.value, r.logged("warning"))
		}
	}
}

func (r *rig) connect(addr string) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: addr})
	r.Cleanup(func() { _ = client.Close() })
	return client
}

func (r *rig) freePort() string {
	addr, err := servers.FreeAddr()
	r.ok(err)
	return port(addr)
}

func port(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}

// sentinel promotes a replica that has missed the master's last writes.
func sentinel(r *rig) {
	master := testrig.Redis(r, "--repl-diskless-sync-delay", "0")
	replica := r.connect(testrig.Redis(r, "--replicaof", "127.0.0.1", port(master.Addr)).Addr)
	r.await("the replica", func() bool { return strings.Contains(replica.Info(r.ctx).Val(), "master_link_status:up") })
	addr := "127.0.0.1:" + r.freePort()
	watcher := exec.CommandContext(r.ctx, "redis-server", r.write("sentinel.conf", fmt.Sprintf(
		"bind 127.0.0.1\nport %s\nsentinel monitor main 127.0.0.1 %s 1\nsentinel down-after-milliseconds main 3000\nsentinel failover-timeout main 10000\n",
		port(addr), port(master.Addr))), "--sentinel")
	r.ok(watcher.Start())
	r.Cleanup(func() { _, _ = watcher.Process.Kill(), watcher.Wait() })
	r.await("the sentinel", func() bool { return strings.Contains(r.connect(addr).Info(r.ctx).Val(), "slaves=1") })

	r.config.Redis = config.Redis{Master: "main", Sentinels: []string{addr}}
	r.direct.Redis, r.mayForget = r.config.Redis, true
	r.startThree()
	wait := r.underLoad(100)
	r.ok(replica.ConfigSet(r.ctx, "masterauth", "wrong").Err())
	r.ok(r.connect(master.Addr).ClientKillByFilter(r.ctx, "TYPE", "replica").Err())
	waitForLost := r.underLoad(100)
	master.Kill()
	wait()
	waitForLost()
}

// cluster spreads jobs over three nodes. One restarts, one loses everything, and a worker dies.
func cluster(r *rig) {
	var nodes []*testrig.RedisServer
	var clients []*redis.Client
	for i := range 3 {
		bus := r.freePort()
		node := testrig.Redis(r, "--cluster-enabled", "yes", "--cluster-port", bus)
		nodes, clients = append(nodes, node), append(clients, r.connect(node.Addr))
		r.ok(clients[i].ClusterAddSlotsRange(r.ctx, i*16384/3, (i+1)*16384/3-1).Err())
		r.ok(clients[i].Do(r.ctx, "cluster", "set-config-epoch", i+1).Err())
		r.ok(clients[0].Do(r.ctx, "cluster", "meet", "127.0.0.1", port(node.Addr), bus).Err())
	}
	for _, client := range clients {
		r.await("the cluster", func() bool { return strings.Contains(client.ClusterInfo(r.ctx).Val(), "cluster_state:ok") })
	}
	r.config.Redis = config.Redis{Cluster: []string{nodes[0].Addr, nodes[1].Addr, nodes[2].Addr}}
	r.direct.Redis, r.mayForget = r.config.Redis, true
	workers := r.startThree()
	r.run(r.mixed(120)...)
	for i, client := range clients {
		if n := len(client.Keys(r.ctx, "*}:job:*").Val()); n < 15 {
			r.Errorf("node %d has %d of 120 jobs", i, n)
		}
	}
	wait := r.underLoad(100)
	workers[0].Kill()
	nodes[0].Kill()
	nodes[0].Start(r)
	wait()
	wait = r.underLoad(100)
	r.ok(clients[1].FlushAll(r.ctx).Err())
	wait()
	r.requireWarnings(clients[2])
}
