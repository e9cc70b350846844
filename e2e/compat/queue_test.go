package compat

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/teststack"
	"github.com/signmill/signmill/tasks"
)

var (
	_ = register(queueSubject("valkey", "valkey-server=9.1", "valkey-server"))
	_ = register(queueSubject("redis-6.2", "redis-server=6.2.6", "redis-server"))
)

// queueSubject is the row of a server that takes the place of Debian's redis-server.
func queueSubject(name, requirement, program string) subject {
	return subject{
		table: "Queue",
		name:  name,
		steps: []string{"check", "sign", "overview", "restart", "cluster", "node in url", "queue tests"},
		needs: []need{conda(name, requirement)},
		run: func(r *row) {
			bin := r.TempDir()
			must.Succeed(r, os.Symlink(tool(name, program), filepath.Join(bin, "redis-server")))
			r.Setenv("PATH", bin+":"+os.Getenv("PATH"))
			tryOneServer(r)
			tryCluster(r)
			r.step("queue tests", runQueueTests)
		},
	}
}

// tryOneServer logs in as a user with the rights that the manual lists, and no more.
func tryOneServer(r *row) {
	const password = "compat-password"
	r.Setenv("COMPAT_REDIS_PASSWORD", password)
	acl := "--user default off --user signmill on >" + password + " ~signmill:* ~asynq:* resetchannels &asynq:* +@all -@admin"
	server := testrig.Redis(r, strings.Fields(acl)...)
	stack := teststack.StartWith(r, "redis: {username: signmill, password: {env: COMPAT_REDIS_PASSWORD}}", "--redis", "redis://"+server.Addr)

	r.step("check", func(s *step) { stack.Run(s, 0, "worker", "check") })
	r.step("sign", func(s *step) { signBatch(s, stack) })
	r.step("overview", func(s *step) {
		request := must.Get(http.NewRequestWithContext(s.Context(), http.MethodGet, stack.Getenv("SIGNMILL_API")+"/v1/overview", nil))
		request.Header.Set("Authorization", "Bearer "+stack.Getenv("SIGNMILL_TOKEN"))
		response := must.Get(http.DefaultClient.Do(request))
		defer response.Body.Close()
		body := string(must.Get(io.ReadAll(response.Body)))
		if response.StatusCode != http.StatusOK || !strings.Contains(body, `"state":"succeeded"`) {
			s.Errorf("the overview shows no success: %s", body)
		}
	})
	r.step("restart", func(s *step) {
		server.Kill()
		server.Start(r)
		signBatch(s, stack)
	})
}

func tryCluster(r *row) {
	nodes := startCluster(r)
	var stack *teststack.Stack
	works := r.step("cluster", func(s *step) {
		settings := fmt.Sprintf("redis: {cluster: [%q]}", nodes[0])
		stack = teststack.StartWith(r, settings, "--redis", "redis://"+nodes[0], "--no-api")
		signBatch(s, stack)
	})
	if !works {
		return
	}
	r.step("node in url", func(s *step) {
		cfg := *stack.Config
		cfg.Redis.Cluster = nil
		output, err := stack.Command("worker", "check", "--config", saveConfig(s, &cfg)).CombinedOutput()
		if err == nil || !strings.Contains(string(output), "redis.cluster") {
			s.Fatalf("worker check gave %v: %s", err, output)
		}
		s.refuse("a Cluster node belongs under redis.cluster")
	})
}

// startCluster returns the addresses of three nodes that have formed a Cluster.
func startCluster(r *row) (nodes []string) {
	const slots = 16384
	ctx := r.Context()
	var clients []*redis.Client
	for i := range 3 {
		address := testrig.RedisNode(r).Addr
		_, port, _ := net.SplitHostPort(address)
		client := redis.NewClient(&redis.Options{Addr: address})
		r.Cleanup(func() { _ = client.Close() })
		nodes = append(nodes, address)
		clients = append(clients, client)
		must.Succeed(r, client.ClusterAddSlotsRange(ctx, i*slots/3, (i+1)*slots/3-1).Err())
		must.Succeed(r, client.Do(ctx, "cluster", "set-config-epoch", i+1).Err())
		must.Succeed(r, clients[0].ClusterMeet(ctx, "127.0.0.1", port).Err())
	}
	for _, client := range clients {
		for !strings.Contains(client.ClusterInfo(ctx).Val(), "cluster_state:ok") {
			time.Sleep(50 * time.Millisecond)
		}
	}
	return nodes
}

// signBatch signs new files, has OpenSSL validate each signature, and checks the log.
func signBatch(t testing.TB, stack *teststack.Stack) {
	const files = 20
	in, out := t.TempDir(), t.TempDir()
	for i := range files {
		must.Succeed(t, os.WriteFile(filepath.Join(in, fmt.Sprint(i, ".txt")), fmt.Append(nil, in, i), 0o600))
	}
	results := teststack.Lines[tasks.Result](t, stack.Run(t, 0, "enqueue", "sign", in, "--to", out, "--format", "cades", "--json"))
	logged := map[int64]bool{}
	for _, result := range results {
		logged[*result.AuditIndex] = true
	}
	if len(logged) != files {
		t.Errorf("%d files have %d entries in the log", files, len(logged))
	}
	for i := range files {
		name := fmt.Sprint(i, ".txt")
		validateCAdES(t, filepath.Join(in, name), filepath.Join(out, name+".p7s"), filepath.Join(stack.Dir, "root.pem"))
	}
	stack.Run(t, 0, "verify", "log")
}

// runQueueTests covers Sentinel, a rotated password, expiry and the recovery of a dead worker's jobs.
func runQueueTests(s *step) {
	cmd := exec.CommandContext(s.Context(), "go", "test", "-count=1", "./internal/queue")
	cmd.Dir = checkout
	if output, err := cmd.CombinedOutput(); err != nil {
		s.Errorf("%v\n%s", err, output)
	}
}
