package servers_test

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

func TestStateSurvivesARestart(t *testing.T) {
	queue, s3, ref := testrig.Redis(t), testrig.S3(t), store.Ref{Bucket: "documents", Key: "a"}
	client := redis.NewClient(&redis.Options{Addr: queue.Addr})
	defer client.Close()
	must.Succeed(t, client.Set(t.Context(), "a", "kept", 0).Err())
	must.Succeed(t, s3.Store.Put(t.Context(), ref, []byte("kept"), store.CreateOptions{}))
	must.Succeed(t, queue.Stop())
	must.Succeed(t, s3.Stop())
	queue.Start(t)
	s3.Start(t)
	if got, err := client.Get(t.Context(), "a").Result(); got != "kept" {
		t.Errorf("Redis has %q, %v", got, err)
	}
	if got, err := s3.Store.Get(t.Context(), ref); string(got) != "kept" {
		t.Errorf("S3 has %q, %v", got, err)
	}
}

func TestFailuresToStartSayWhy(t *testing.T) {
	taken := testrig.Redis(t).Addr
	want := func(spec servers.Redis, text string) {
		t.Helper()
		spec.Dir = t.TempDir()
		_, err := servers.StartRedis(t.Context(), spec)
		if fault.CodeOf(err) != fault.QueueUnavailable || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want %q", err, text)
		}
	}
	want(servers.Redis{Addr: taken}, "in use")
	want(servers.Redis{Args: []string{"--no-such-option", "1"}}, "no-such-option")
	t.Setenv("PATH", "")
	want(servers.Redis{}, "not installed")
}

func TestChildDiesWithItsParent(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux can do this")
	}
	if dir := os.Getenv("PARENT_OF_REDIS_IN"); dir != "" {
		p, err := servers.StartRedis(t.Context(), servers.Redis{Dir: dir, Args: []string{"--appendonly", "no"}})
		must.Succeed(t, err)
		fmt.Println(p.Addr)
		<-p.Done()
	}
	parent := exec.Command(os.Args[0], "-test.run="+t.Name())
	parent.Env = append(os.Environ(), "PARENT_OF_REDIS_IN="+t.TempDir())
	output, err := parent.StdoutPipe()
	must.Succeed(t, err)
	must.Succeed(t, parent.Start())
	addr, err := bufio.NewReader(output).ReadString('\n')
	must.Succeed(t, err)
	conn, err := net.Dial("tcp", strings.TrimSpace(addr))
	must.Succeed(t, parent.Process.Kill())
	must.Succeed(t, err)
	defer conn.Close()
	_ = parent.Wait()
	if _, err := conn.Read(make([]byte, 1)); err == nil {
		t.Error("the server spoke, where it should have hung up")
	}
}
